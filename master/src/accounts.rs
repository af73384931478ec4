//! Looks up users and groups by name or by numeric id.
//!
//! A static binary cannot load libc's name service (NSS) modules. So this module reads `/etc/passwd` and `/etc/group`
//! itself, and runs `getent` for entries that are elsewhere, such as in LDAP.
//!
//! A lookup can block for seconds, so it must not be made on the master's event loop.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use taberna_ipc::start::Account;

use crate::spawning::Child;

/// The usual uid and gid of `nobody`.
const NOBODY_ID: u32 = 65_534;
const GETENT_TIMEOUT: Duration = Duration::from_secs(5);
/// Output beyond this many bytes is ignored. It can be long for a group with many members.
const MAX_GETENT_OUTPUT: usize = 4096;

// These are the positions of the colon-separated fields in passwd(5) and group(5).
const NAME_FIELD: usize = 0;
const PASSWORD_FIELD: usize = 1;
/// This field is the uid of a user, or the gid of a group.
const ID_FIELD: usize = 2;
/// Only a user's entry has this field.
const PRIMARY_GID_FIELD: usize = 3;
const FIELDS_PER_ENTRY: usize = 4;

/// The first four fields of a line of the passwd or group database. The password field is left empty.
type Entry = Vec<String>;

/// The entries that `getent` has returned. A key is the database and what was looked up in it, as in `passwd alice`.
///
/// This is serialized in the upgrade handover, so its shape must not change.
pub type GetentCache = BTreeMap<String, Entry>;

#[derive(Clone, Copy)]
enum Database {
    Passwd,
    Group,
}

impl Database {
    /// Returns the name that `getent` takes, which is also that of the file in `/etc`.
    fn name(self) -> &'static str {
        match self {
            Self::Passwd => "passwd",
            Self::Group => "group",
        }
    }
}

/// Looks up the accounts for one reading of the configuration. Each file is read once, when it is first needed.
#[derive(Default)]
pub struct AccountResolver {
    /// The text of `/etc/passwd`.
    passwd_file: OnceCell<String>,
    /// The text of `/etc/group`.
    group_file: OnceCell<String>,
    /// The entries from the previous reading of the configuration. They are used when `getent` finds nothing, because
    /// `getent` gives the same answer for a name service that is down as for a name that does not exist.
    previous_getent_cache: GetentCache,
    /// The entries that this resolver has used and that are not in the files.
    getent_cache: RefCell<GetentCache>,
    /// Once `getent` has failed to answer, this resolver does not run it again.
    is_getent_unresponsive: Cell<bool>,
    warnings: RefCell<Vec<String>>,
}

/// What an [`AccountResolver`] leaves behind.
pub struct LookupSummary {
    /// The entries to pass to the next resolver.
    pub getent_cache: GetentCache,
    pub warnings: Vec<String>,
}

impl AccountResolver {
    pub fn with_previous_cache(previous_getent_cache: GetentCache) -> Self {
        Self { previous_getent_cache, ..Self::default() }
    }

    pub fn finish(self) -> LookupSummary {
        LookupSummary { getent_cache: self.getent_cache.into_inner(), warnings: self.warnings.into_inner() }
    }

    /// Returns the account for a user and a group, each of which is a name or a numeric id.
    ///
    /// The default user is `taberna` if that exists, and otherwise `nobody`. The default group is the user's primary
    /// group.
    pub fn resolve_account(&self, user: Option<&str>, group: Option<&str>) -> Result<Account> {
        let mut account = match user {
            Some(user) => self.resolve_user(user)?,
            None => self.default_user(),
        };
        if let Some(group) = group {
            account.gid = self.resolve_group(group)?;
        }
        Ok(account)
    }

    /// Returns the gid for a group's name or numeric id. A numeric id needs no entry in the database.
    pub fn resolve_group(&self, group: &str) -> Result<u32> {
        parse_id(group).or_else(|| self.find_gid(group)).with_context(|| {
            format!(
                "there is no group {group:?}; create it (groupadd --system {}), or give a number",
                group.escape_debug()
            )
        })
    }

    /// A numeric id needs no entry in the database. Without an entry, the gid is the same number.
    fn resolve_user(&self, user: &str) -> Result<Account> {
        if let Some(account) = self.find_user(user) {
            return Ok(account);
        }
        let id = parse_id(user).with_context(|| {
            format!("there is no user {user:?}; create it (useradd --system {}), or give a number", user.escape_debug())
        })?;
        Ok(Account { name: user.to_owned(), uid: id, gid: id })
    }

    fn default_user(&self) -> Account {
        let existing_user = self.find_user("taberna").or_else(|| self.find_user("nobody"));
        existing_user.unwrap_or_else(|| Account { name: "nobody".to_owned(), uid: NOBODY_ID, gid: NOBODY_ID })
    }

    fn find_user(&self, name_or_id: &str) -> Option<Account> {
        let entry = self.find_entry(Database::Passwd, name_or_id)?;
        Some(Account {
            name: entry.get(NAME_FIELD)?.clone(),
            uid: parse_id(entry.get(ID_FIELD)?)?,
            gid: parse_id(entry.get(PRIMARY_GID_FIELD)?)?,
        })
    }

    fn find_gid(&self, group_name: &str) -> Option<u32> {
        let entry = self.find_entry(Database::Group, group_name)?;
        parse_id(entry.get(ID_FIELD)?)
    }

    /// Tries the file in `/etc`, then this resolver's cache, then `getent`, and last the previous resolver's cache.
    fn find_entry(&self, database: Database, name_or_id: &str) -> Option<Entry> {
        if let Some(entry) = find_entry_in_text(self.file_text(database), name_or_id) {
            return Some(entry);
        }
        let cache_key = format!("{} {name_or_id}", database.name());
        if let Some(entry) = self.getent_cache.borrow().get(&cache_key) {
            return Some(entry.clone());
        }
        let entry = self.find_with_getent(database, name_or_id).or_else(|| self.find_in_previous_cache(&cache_key))?;
        self.getent_cache.borrow_mut().insert(cache_key, entry.clone());
        Some(entry)
    }

    fn file_text(&self, database: Database) -> &str {
        let text = match database {
            Database::Passwd => &self.passwd_file,
            Database::Group => &self.group_file,
        };
        text.get_or_init(|| {
            // A file that cannot be read counts as empty. A minimal container may have neither file.
            let bytes = std::fs::read(format!("/etc/{}", database.name())).unwrap_or_default();
            String::from_utf8_lossy(&bytes).into_owned()
        })
    }

    fn find_with_getent(&self, database: Database, name_or_id: &str) -> Option<Entry> {
        if self.is_getent_unresponsive.get() {
            return None;
        }
        let Ok(entry) = run_getent(database, name_or_id) else {
            self.is_getent_unresponsive.set(true);
            let database = database.name();
            self.warn(format!(
                "getent {database} {name_or_id} does not answer; fix the name service (such as LDAP), and reload"
            ));
            return None;
        };
        entry
    }

    fn find_in_previous_cache(&self, cache_key: &str) -> Option<Entry> {
        let entry = self.previous_getent_cache.get(cache_key)?;
        self.warn(format!(
            "getent no longer finds {cache_key}, so its last ids stay in use; if it is gone, take it out of the configuration"
        ));
        Some(entry.clone())
    }

    fn warn(&self, warning: String) {
        self.warnings.borrow_mut().push(warning);
    }
}

/// Parses a uid or a gid. `u32::MAX` is refused, because to the kernel it means "no change".
fn parse_id(text: &str) -> Option<u32> {
    text.parse().ok().filter(|&id| id != u32::MAX)
}

/// Returns the first entry with this name or numeric id. `text` has the format of `/etc/passwd` or `/etc/group`.
fn find_entry_in_text(text: &str, name_or_id: &str) -> Option<Entry> {
    let field_to_match = if parse_id(name_or_id).is_some() { ID_FIELD } else { NAME_FIELD };
    let line = text.lines().find(|line| line.split(':').nth(field_to_match) == Some(name_or_id))?;
    let mut entry = Entry::new();
    for (index, field) in line.split(':').take(FIELDS_PER_ENTRY).enumerate() {
        // The password field may hold a hash, which must not be copied.
        let field = if index == PASSWORD_FIELD { "" } else { field };
        entry.push(field.to_owned());
    }
    Some(entry)
}

/// Returns the entry that `getent` finds. Returns None if it finds none or cannot be started, and an error if it does
/// not answer in time.
fn run_getent(database: Database, name_or_id: &str) -> io::Result<Option<Entry>> {
    let (mut pipe_reader, pipe_writer) = io::pipe()?;
    let mut command = Command::new("/usr/bin/getent");
    command.args(["--", database.name(), name_or_id]).stdin(Stdio::null()).stdout(pipe_writer);
    let spawn_result = Child::spawn(&mut command);
    // The command holds this process's copy of the writing end. The reader sees no end of file until that is closed.
    drop(command);
    let Ok(child) = spawn_result else { return Ok(None) };

    let output = read_until_deadline(&mut pipe_reader, Instant::now() + GETENT_TIMEOUT);
    child.kill_and_wait();
    Ok(find_entry_in_text(&output?, name_or_id))
}

/// Reads until the end of file, or until the buffer is full. `getent` may write its line in several parts.
fn read_until_deadline(pipe: &mut PipeReader, deadline: Instant) -> io::Result<String> {
    let mut buffer = [0; MAX_GETENT_OUTPUT];
    let mut length = 0;
    loop {
        let time_left = deadline.saturating_duration_since(Instant::now());
        let timeout = PollTimeout::try_from(time_left).unwrap_or(PollTimeout::ZERO);
        let is_readable = poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1);
        if !is_readable {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let bytes_read = pipe.read(&mut buffer[length..])?;
        if bytes_read == 0 {
            return Ok(String::from_utf8_lossy(&buffer[..length]).into_owned());
        }
        length += bytes_read;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_are_found_by_name_or_number_and_a_number_needs_no_entry() {
        let resolver = AccountResolver {
            passwd_file: "blue:x:1500:1600::/:/bin/false\n".to_owned().into(),
            group_file: "web:x:77:\n".to_owned().into(),
            ..AccountResolver::default()
        };
        let resolve = |user, group| resolver.resolve_account(Some(user), group);
        assert_eq!(resolve("blue", None).unwrap(), Account { name: "blue".into(), uid: 1500, gid: 1600 });
        assert_eq!(resolve("1500", Some("web")).unwrap(), Account { name: "blue".into(), uid: 1500, gid: 77 });
        assert_eq!(resolve("61234", None).unwrap(), Account { name: "61234".into(), uid: 61234, gid: 61234 });
        assert!(resolve("4294967295", None).is_err());
        assert!(resolve("no-such-user", None).unwrap_err().to_string().contains("useradd"));
    }
}
