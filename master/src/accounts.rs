//! Users and groups by name or number.
//!
//! A static binary cannot load libc's name service modules, so we read the files ourselves and ask `getent` for the rest.

use std::cell::OnceCell;
use std::process::Command;

use anyhow::{Context, Result};
use taberna_ipc::start::Account;

const NOBODY: u32 = 65_534;

/// The databases as they are when first needed.
#[derive(Default)]
pub struct Accounts {
    passwd: OnceCell<String>,
    group: OnceCell<String>,
}

impl Accounts {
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
        number(group).or_else(|| number(find(&self.group, "group", group)?.get(2)?)).with_context(|| {
            format!(
                "there is no group {group:?}; create it (groupadd --system {}), or give a number",
                group.escape_debug()
            )
        })
    }

    fn user(&self, user: &str) -> Option<Account> {
        let fields = find(&self.passwd, "passwd", user)?;
        Some(Account { name: fields.first()?.clone(), uid: number(fields.get(2)?)?, gid: number(fields.get(3)?)? })
    }
}

/// The largest id means "no change" to the kernel.
fn number(text: &str) -> Option<u32> {
    text.parse().ok().filter(|&id| id != u32::MAX)
}

/// The fields of the entry whose name or number is `key`.
fn find(cache: &OnceCell<String>, database: &str, key: &str) -> Option<Vec<String>> {
    let column = if number(key).is_some() { 2 } else { 0 };
    let entry_in = |text: &str| {
        let line = text.lines().find(|line| line.split(':').nth(column) == Some(key))?;
        Some(line.split(':').map(str::to_owned).collect())
    };
    let file = cache
        .get_or_init(|| String::from_utf8_lossy(&std::fs::read(format!("/etc/{database}")).unwrap_or_default()).into());
    entry_in(file).or_else(|| {
        let output = Command::new("/usr/bin/getent").args(["--", database, key]).output().ok()?;
        entry_in(&String::from_utf8_lossy(&output.stdout))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_are_found_by_name_or_number_and_a_number_needs_no_entry() {
        let accounts = Accounts {
            passwd: "blue:x:1500:1600::/:/bin/false\n".to_owned().into(),
            group: "web:x:77:\n".to_owned().into(),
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
