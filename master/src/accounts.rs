//! Users and groups by name or number.
//!
//! A static binary cannot load libc's name service modules, so we read the files ourselves and ask `getent` for the rest.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::io::Read;
use std::os::fd::AsFd;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use taberna_ipc::start::Account;

use crate::spawning::Child;

const NOBODY: u32 = 65_534;
const GETENT_TIME: Duration = Duration::from_secs(5);

/// Its first four fields.
type Entry = Vec<String>;

/// What `getent` last said, by database and key. Part of the upgrade handover.
pub type GetentCache = BTreeMap<String, Entry>;

/// The databases as they are when first needed.
#[derive(Default)]
pub struct Accounts {
    passwd: OnceCell<String>,
    group: OnceCell<String>,
    /// `getent` says the same of a directory that is down as of a name that it lacks, so this stands in.
    earlier: GetentCache,
    directory: RefCell<GetentCache>,
    /// Having hung once, `getent` is not asked again.
    has_hung: Cell<bool>,
    warnings: RefCell<Vec<String>>,
}

impl Accounts {
    pub fn remembering(earlier: GetentCache) -> Self {
        Self { earlier, ..Self::default() }
    }

    /// What to remember, and to warn of.
    pub fn finish(self) -> (GetentCache, Vec<String>) {
        (self.directory.into_inner(), self.warnings.into_inner())
    }

    /// Without a `user`: `taberna` if there is one, else `nobody`. Without a `group`: the user's own.
    pub fn account(&self, user: Option<&str>, group: Option<&str>) -> Result<Account> {
        let numbered = |name: &str, id: u32| Account { name: name.to_owned(), uid: id, gid: id };
        let mut account = match user {
            None => self.user("taberna").or_else(|| self.user("nobody")).unwrap_or_else(|| numbered("nobody", NOBODY)),
            Some(user) => self.user(user).or_else(|| Some(numbered(user, number(user)?))).with_context(|| {
                format!(
                    "there is no user {user:?}; create it (useradd --system {}), or give a number",
                    user.escape_debug()
                )
            })?,
        };
        if let Some(group) = group {
            account.gid = self.gid(group)?;
        }
        Ok(account)
    }

    pub fn gid(&self, group: &str) -> Result<u32> {
        number(group).or_else(|| number(self.find(&self.group, "group", group)?.get(2)?)).with_context(|| {
            format!(
                "there is no group {group:?}; create it (groupadd --system {}), or give a number",
                group.escape_debug()
            )
        })
    }

    fn user(&self, user: &str) -> Option<Account> {
        let fields = self.find(&self.passwd, "passwd", user)?;
        Some(Account { name: fields.first()?.clone(), uid: number(fields.get(2)?)?, gid: number(fields.get(3)?)? })
    }

    fn find(&self, file: &OnceCell<String>, database: &str, key: &str) -> Option<Entry> {
        let read = || String::from_utf8_lossy(&std::fs::read(format!("/etc/{database}")).unwrap_or_default()).into();
        let name = format!("{database} {key}");
        if let Some(entry) =
            entry_in(file.get_or_init(read), key).or_else(|| self.directory.borrow().get(&name).cloned())
        {
            return Some(entry);
        }
        let answer = if self.has_hung.get() { Ok(None) } else { ask_getent(database, key) };
        if answer.is_err() {
            self.has_hung.set(true);
            self.warnings
                .borrow_mut()
                .push(format!("getent {name} does not answer; mend the user directory, and reload"));
        }
        let entry = answer.ok().flatten().or_else(|| {
            let earlier = self.earlier.get(&name)?.clone();
            self.warnings.borrow_mut().push(format!(
                "getent no longer finds {name}, so its last ids stay in use; if it is gone, take it out of the configuration"
            ));
            Some(earlier)
        })?;
        self.directory.borrow_mut().insert(name, entry.clone());
        Some(entry)
    }
}

/// The largest id means "no change" to the kernel.
fn number(text: &str) -> Option<u32> {
    text.parse().ok().filter(|&id| id != u32::MAX)
}

/// The entry whose name or number is `key`.
fn entry_in(text: &str, key: &str) -> Option<Entry> {
    let column = if number(key).is_some() { 2 } else { 0 };
    let line = text.lines().find(|line| line.split(':').nth(column) == Some(key))?;
    // The second is a password's place.
    Some(
        line.split(':')
            .take(4)
            .enumerate()
            .map(|(place, field)| if place == 1 { "" } else { field }.to_owned())
            .collect(),
    )
}

/// None if it is not there, and an error if it does not answer.
fn ask_getent(database: &str, key: &str) -> std::io::Result<Option<Entry>> {
    let (mut output, input) = std::io::pipe()?;
    let mut getent = Command::new("/usr/bin/getent");
    let spawned = Child::spawn(getent.args(["--", database, key]).stdin(Stdio::null()).stdout(input));
    drop(getent);
    let Ok(child) = spawned else { return Ok(None) };
    let (mut text, mut length, deadline) = ([0; 4096], 0, Instant::now() + GETENT_TIME);
    // It may write in pieces.
    let ending = loop {
        let left =
            PollTimeout::try_from(deadline.saturating_duration_since(Instant::now())).unwrap_or(PollTimeout::ZERO);
        let has_spoken = poll(&mut [PollFd::new(output.as_fd(), PollFlags::POLLIN)], left) == Ok(1);
        match if has_spoken { output.read(&mut text[length..]) } else { Err(std::io::ErrorKind::TimedOut.into()) } {
            Ok(more @ 1..) => length += more,
            ending => break ending,
        }
    };
    child.end();
    ending.map(|_| entry_in(&String::from_utf8_lossy(&text[..length]), key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_are_found_by_name_or_number_and_a_number_needs_no_entry() {
        let accounts = Accounts {
            passwd: "blue:x:1500:1600::/:/bin/false\n".to_owned().into(),
            group: "web:x:77:\n".to_owned().into(),
            ..Accounts::default()
        };
        let ids =
            |user, group| accounts.account(Some(user), group).map(|account| (account.name, account.uid, account.gid));
        assert_eq!(ids("blue", None).unwrap(), ("blue".into(), 1500, 1600));
        assert_eq!(ids("1500", Some("web")).unwrap(), ("blue".into(), 1500, 77));
        assert_eq!(ids("61234", None).unwrap(), ("61234".into(), 61234, 61234));
        assert!(ids("4294967295", None).is_err());
        assert!(ids("no-such-user", None).unwrap_err().to_string().contains("useradd"));
    }
}
