//! Password files, as `htpasswd -B` writes them. No message repeats any of a file but a user's name.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use taberna_ipc::settings::SecretFile;
use taberna_ipc::text;

use crate::ids::PoolId;
use crate::{fs_timeout, paths};

/// What htpasswd allows. The highest takes seconds.
const COSTS: std::ops::RangeInclusive<u32> = 4..=17;

/// Each user's hash.
pub(crate) fn read(path: &Path, pool: &PoolId) -> Result<BTreeMap<String, String>> {
    paths::read_secret(path, pool)
        .and_then(|bytes| parse(&bytes))
        .with_context(|| format!("cannot read password_file {path:?}"))
}

/// So that workers know it by any name, and never serve it.
pub(crate) fn locate(path: &Path, pool: &PoolId) -> SecretFile {
    let file = fs_timeout::on_path(path, pool, Path::metadata);
    SecretFile { paths: paths::spellings(path, pool), identity: file.ok().map(|file| (file.dev(), file.ino())) }
}

pub fn parse(bytes: &[u8]) -> Result<BTreeMap<String, String>> {
    let mut users = BTreeMap::new();
    for (number, line) in text::content_lines(&text::decode(bytes)?) {
        let (user, hash) = parse_line(line).map_err(|error| anyhow!("line {number} {error}"))?;
        let is_new = users.insert(user.to_owned(), hash.to_owned()).is_none();
        ensure!(is_new, "line {number} names user {user:?} again; keep the line with the password that should hold");
    }
    Ok(users)
}

/// nginx allows a comment after another colon.
fn parse_line(line: &str) -> Result<(&str, &str)> {
    let mut fields = line.split(':').map(str::trim);
    let (Some(user), Some(hash)) = (fields.next().filter(|user| !user.is_empty()), fields.next()) else {
        bail!("is not USER:HASH; add users with: htpasswd -B FILE USER");
    };
    let kind = match (hash.get(..4).unwrap_or_default(), hash.parse::<bcrypt::HashParts>()) {
        ("$2a$" | "$2b$" | "$2y$", Ok(parts)) if COSTS.contains(&parts.get_cost()) => return Ok((user, hash)),
        ("$2a$" | "$2b$" | "$2y$", Ok(_)) => "a bcrypt cost outside 4 to 17",
        ("$2a$" | "$2b$" | "$2y$", Err(_)) => "a damaged bcrypt hash",
        ("$apr", _) => "an MD5 hash, and only bcrypt is taken",
        ("{SHA" | "{SSH", _) => "a SHA-1 hash, and only bcrypt is taken",
        _ => "a password that is not hashed with bcrypt",
    };
    bail!("has {kind}; set that password again with: htpasswd -B FILE {user:?}")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HASH: &str = "$2y$05$abcdefghijklmnopqrstuuabcdefghijklmnopqrstuvwxyzABCDC";

    #[test]
    fn other_hashes_are_refused_with_the_cure_and_are_not_repeated() {
        for (hash, kind) in [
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
            assert!(error.starts_with("line 3 ") && error.contains(kind) && error.contains("htpasswd -B"), "{error}");
            assert!(!error.contains("secret"), "{error}");
        }
        assert!(parse(format!("a:{HASH}\na:{HASH}").as_bytes()).unwrap_err().to_string().contains("line 2 names"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_way_of_saving_gives_the_same_users(
            users in prop::collection::btree_set("[a-z]([a-zé @.]{0,6}[a-z])?", 0..5),
            ending in "(:a note)?[ \t]{0,2}(\n|\r\n|\n\n|\n# x:y\n)",
            mark in "\u{feff}?",
        ) {
            let text: String = users.iter().map(|user| format!("{user}:{HASH}{ending}")).collect();
            let expected: BTreeMap<String, String> = users.into_iter().map(|user| (user, HASH.into())).collect();
            prop_assert_eq!(parse(format!("{mark}{text}").as_bytes()).unwrap(), expected);
        }

        #[test]
        fn a_line_that_is_cut_short_lets_nobody_in(cut in 1..HASH.len() + 4) {
            prop_assert!(parse(&["ann:", HASH].concat().as_bytes()[..cut]).is_err());
        }
    }
}
