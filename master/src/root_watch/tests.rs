//! Tests which changes along a document root's path the kernel reports.

use std::fs::{Permissions, create_dir_all, remove_dir, rename, set_permissions, write};
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use super::notifier::{ChangeNotifier, Changes};

/// Watches the root `current/www` in a new temporary directory, calls `make_change` with that directory, and returns
/// true if the root would be checked again. `current` is a symlink to `links/live`, which is a symlink to `releases/1`.
fn is_reported(make_change: impl Fn(&Path) -> io::Result<()>) -> bool {
    let temporary = tempfile::tempdir().unwrap();
    let notifier = ChangeNotifier::new().unwrap();
    let top = temporary.path();
    for directory in ["links", "releases/1/www", "releases/2/www"] {
        create_dir_all(top.join(directory)).unwrap();
    }
    symlink("../releases/./1", top.join("links/live")).unwrap();
    symlink(top.join("links/live"), top.join("current")).unwrap();
    let watch = notifier.watch_path(&top.join("current/www"));
    assert!(watch.is_complete, "the temporary folder must be on a local file system");

    make_change(top).unwrap();
    let mut changes = Changes::default();
    notifier.read_changes(&mut changes);
    watch.is_affected_by(&changes)
}

#[test]
fn a_change_anywhere_on_the_way_is_reported_and_no_other() {
    for link in ["current", "links/live"] {
        let replace_link = |top: &Path| {
            symlink("/", top.join("next"))?;
            rename(top.join("next"), top.join(link))
        };
        assert!(is_reported(replace_link));
    }
    for directory in ["links", "releases", "releases/1", "releases/1/www"] {
        assert!(is_reported(|top| rename(top.join(directory), top.join("away"))));
        assert!(is_reported(|top| set_permissions(top.join(directory), Permissions::from_mode(0o711))));
    }
    assert!(is_reported(|top| remove_dir(top.join("releases/1/www"))));
    for unrelated in ["other", "releases/3", "releases/1/www/index.html", "releases/2/www/index.html"] {
        assert!(!is_reported(|top| write(top.join(unrelated), "")));
    }
}

#[test]
fn a_missing_root_is_awaited_and_one_that_cannot_be_watched_is_polled() {
    let temporary = tempfile::tempdir().unwrap();
    let notifier = ChangeNotifier::new().unwrap();
    let top = temporary.path();

    let watch = notifier.watch_path(&top.join("a/b"));
    create_dir_all(top.join("a/b")).unwrap();
    let mut changes = Changes::default();
    notifier.read_changes(&mut changes);
    assert!(watch.is_complete && watch.is_affected_by(&changes));

    let symlink_loop = top.join("circle");
    symlink("circle", &symlink_loop).unwrap();
    let long_symlink = top.join("detour");
    symlink("a/../".repeat(800), &long_symlink).unwrap();
    for root in [&symlink_loop, &long_symlink, Path::new("/proc"), Path::new("/proc/self/fd")] {
        let watch = notifier.watch_path(root);
        assert!(!watch.is_complete && watch.descriptors().count() <= 32, "{root:?}");
    }
}
