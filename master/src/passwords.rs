//! Reads password files for HTTP Basic authentication, in the format that `htpasswd -B` writes.
//!
//! An error message must never repeat any part of a file except a user's name, because a bad line may hold a password
//! in plain text. The functions that take a path can block, so they must not run on the master's event loop.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use taberna_ipc::settings::{DeviceAndInode, SecretFile};
use taberna_ipc::text;

use crate::ids::PoolId;
use crate::{fs_timeout, paths};

/// The costs that htpasswd allows. At the highest one, checking a password takes seconds.
const ALLOWED_BCRYPT_COSTS: RangeInclusive<u32> = 4..=17;
/// This many bytes at the start of a hash are enough to recognize its algorithm.
const ALGORITHM_PREFIX_LENGTH: usize = 4;

/// One line of a password file.
struct PasswordEntry<'a> {
    user: &'a str,
    hash: &'a str,
}

/// Reads the password file of a vhost that `pool` serves. Returns each user's bcrypt hash, by user name.
///
/// `pool` decides which symlinks are followed, and how long the file system may take to answer.
pub(crate) fn read(path: &Path, pool: &PoolId) -> Result<BTreeMap<String, String>> {
    paths::read_secret(path, pool)
        .and_then(|bytes| parse(&bytes))
        .with_context(|| format!("cannot read password_file {path:?}"))
}

/// Returns the paths and the inode of a password file. With these, a worker recognizes the file under any name, and
/// never serves it.
pub(crate) fn identify(path: &Path, pool: &PoolId) -> SecretFile {
    // A file that cannot be reached has already been reported by `read`. It is then known only by its paths.
    let metadata = fs_timeout::run(path, pool, Path::metadata).ok();
    let device_and_inode = metadata.map(|metadata| DeviceAndInode { device: metadata.dev(), inode: metadata.ino() });
    SecretFile { paths: paths::equivalent_paths(path, pool), device_and_inode }
}

/// Parses the contents of a password file. Returns each user's bcrypt hash, by user name.
pub fn parse(bytes: &[u8]) -> Result<BTreeMap<String, String>> {
    let mut hashes_by_user = BTreeMap::new();
    for (line_number, line) in text::content_lines(&text::decode(bytes)?) {
        let PasswordEntry { user, hash } = parse_line(line).map_err(|error| anyhow!("line {line_number} {error}"))?;
        ensure!(
            !hashes_by_user.contains_key(user),
            "line {line_number} names user {user:?} again; keep the line with the password that should hold"
        );
        hashes_by_user.insert(user.to_owned(), hash.to_owned());
    }
    Ok(hashes_by_user)
}

/// Parses `USER:HASH`. Anything after a second colon is ignored, because nginx allows a comment there.
fn parse_line(line: &str) -> Result<PasswordEntry<'_>> {
    let mut fields = line.split(':').map(str::trim);
    let user = fields.next().unwrap_or_default();
    let hash = match fields.next() {
        Some(hash) if !user.is_empty() => hash,
        _ => bail!("is not USER:HASH; add users with: htpasswd -B FILE USER"),
    };
    if let Err(description) = check_hash(hash) {
        bail!("has {description}; set that password again with: htpasswd -B FILE {user:?}");
    }
    Ok(PasswordEntry { user, hash })
}

/// Checks that `hash` is a usable bcrypt hash. The error describes what it is instead.
fn check_hash(hash: &str) -> Result<(), &'static str> {
    match hash.get(..ALGORITHM_PREFIX_LENGTH).unwrap_or_default() {
        "$2a$" | "$2b$" | "$2y$" => match hash.parse::<bcrypt::HashParts>() {
            Ok(parts) if ALLOWED_BCRYPT_COSTS.contains(&parts.get_cost()) => Ok(()),
            Ok(_) => Err("a bcrypt cost outside 4 to 17"),
            Err(_) => Err("a damaged bcrypt hash"),
        },
        // The whole prefix is `$apr1$`.
        "$apr" => Err("an MD5 hash, and only bcrypt is taken"),
        // The whole prefixes are `{SHA}` and `{SSHA}`.
        "{SHA" | "{SSH" => Err("a SHA-1 hash, and only bcrypt is taken"),
        _ => Err("a password that is not hashed with bcrypt"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HASH: &str = "$2y$05$abcdefghijklmnopqrstuuabcdefghijklmnopqrstuvwxyzABCDC";

    #[test]
    fn other_hashes_are_refused_with_the_remedy_and_are_not_repeated() {
        for (hash, expected) in [
            ("$apr1$salt$secret", "MD5"),
            ("{SHA}secret", "SHA-1"),
            ("$6$secret", "not hashed with bcrypt"),
            ("secret", "not hashed with bcrypt"),
            ("", "not hashed with bcrypt"),
            (&HASH.replace("$2y$", "$2x$"), "not hashed with bcrypt"),
            (&HASH.replace("$05$", "$31$"), "cost"),
            ("$2y$05$secret", "damaged"),
        ] {
            let error = parse(format!("# staff\nann:{HASH}\nbob:{hash}").as_bytes()).unwrap_err().to_string();
            assert!(error.starts_with("line 3 "), "{error}");
            assert!(error.contains(expected), "{error}");
            assert!(error.contains("htpasswd -B"), "{error}");
            assert!(!error.contains("secret"), "{error}");
        }
        let duplicate_user_error = parse(format!("a:{HASH}\na:{HASH}").as_bytes()).unwrap_err();
        assert!(duplicate_user_error.to_string().contains("line 2 names"));
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn line_endings_comments_and_a_byte_order_mark_do_not_change_the_users(
            users in prop::collection::btree_set("[a-z]([a-zé @.]{0,6}[a-z])?", 0..5),
            line_ending in "(:a note)?[ \t]{0,2}(\n|\r\n|\n\n|\n# x:y\n)",
            byte_order_mark in "\u{feff}?",
        ) {
            let text: String = users.iter().map(|user| format!("{user}:{HASH}{line_ending}")).collect();
            let expected: BTreeMap<String, String> = users.into_iter().map(|user| (user, HASH.into())).collect();
            prop_assert_eq!(parse(format!("{byte_order_mark}{text}").as_bytes()).unwrap(), expected);
        }

        #[test]
        fn a_line_that_is_cut_short_lets_nobody_in(length in 1.."ann:".len() + HASH.len()) {
            let line = format!("ann:{HASH}");
            prop_assert!(parse(&line.as_bytes()[..length]).is_err());
        }
    }
}
