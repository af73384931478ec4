use std::fs::{Permissions, create_dir_all, remove_dir, rename, set_permissions, write};
use std::os::unix::fs::{PermissionsExt, symlink};

use super::*;

/// Whether the root is looked at again after `change`. `current` leads through `links/live` to `releases/1`.
fn trips(change: impl Fn(&Path) -> io::Result<()>) -> bool {
    let (folder, tripwires) = (tempfile::tempdir().unwrap(), Tripwires::new().unwrap());
    let top = folder.path();
    ["links", "releases/1/www", "releases/2/www"].iter().for_each(|name| create_dir_all(top.join(name)).unwrap());
    symlink("../releases/./1", top.join("links/live")).unwrap();
    symlink(top.join("links/live"), top.join("current")).unwrap();
    let (way, mut tripped) = (tripwires.lay(&top.join("current/www")), Tripped::default());
    assert!(way.is_covered, "the temporary folder must be on a local file system");
    change(top).unwrap();
    tripwires.collect(&mut tripped);
    way.is_among(&tripped)
}

#[test]
fn a_change_anywhere_on_the_way_is_reported_and_no_other() {
    for link in ["current", "links/live"] {
        assert!(trips(|top| symlink("/", top.join("next")).and_then(|()| rename(top.join("next"), top.join(link)))));
    }
    for folder in ["links", "releases", "releases/1", "releases/1/www"] {
        assert!(trips(|top| rename(top.join(folder), top.join("away"))));
        assert!(trips(|top| set_permissions(top.join(folder), Permissions::from_mode(0o711))));
    }
    assert!(trips(|top| remove_dir(top.join("releases/1/www"))));
    for other in ["other", "releases/3", "releases/1/www/index.html", "releases/2/www/index.html"] {
        assert!(!trips(|top| write(top.join(other), "")));
    }
}

#[test]
fn a_missing_root_is_awaited_and_one_that_cannot_be_watched_is_polled() {
    let (folder, tripwires, mut tripped) =
        (tempfile::tempdir().unwrap(), Tripwires::new().unwrap(), Tripped::default());
    let way = tripwires.lay(&folder.path().join("a/b"));
    create_dir_all(folder.path().join("a/b")).unwrap();
    tripwires.collect(&mut tripped);
    assert!(way.is_covered && way.is_among(&tripped));

    symlink("circle", folder.path().join("circle")).unwrap();
    symlink("a/../".repeat(800), folder.path().join("detour")).unwrap();
    let [circle, detour] = ["circle", "detour"].map(|name| folder.path().join(name));
    for root in [&circle, &detour, Path::new("/proc"), Path::new("/proc/self/fd")] {
        let way = tripwires.lay(root);
        assert!(!way.is_covered && way.folders().count() <= 32, "{root:?}");
    }
}
