//! Mounts and user directories that do not answer.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use taberna_tests::slow_disk::isolate_mounts;
use taberna_tests::tools::{exits_with, external, succeed};
use taberna_tests::*;

use crate::tenants_as_root::two_tenants;

/// A FUSE mount whose daemon never says a word.
struct DeadMount(PathBuf, Option<File>);

impl DeadMount {
    fn over(folder: PathBuf) -> Self {
        let device = File::options().read(true).write(true).open("/dev/fuse").unwrap();
        let mut mount = external("mount");
        mount.args(["-i", "-t", "fuse", "-o", "fd=0,rootmode=40755,user_id=0,group_id=0,allow_other", "dead"]);
        assert!(mount.arg(&folder).stdin(device.try_clone().unwrap()).status().unwrap().success());
        Self(folder, Some(device))
    }
}

impl Drop for DeadMount {
    fn drop(&mut self) {
        self.1 = None;
        _ = external("umount").args(["-lc"]).arg(&self.0).status();
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_mount_over_a_root_is_a_swap_and_so_is_a_change_of_its_mode() {
    isolate_mounts();
    let server = Setup::new().start();
    server.write("next/index.html", "next");
    server.chmod("next", 0o000);
    succeed(external("mount").arg("--bind").arg(server.path("next")).arg(server.path("www")));
    server.await_log("the old ones go on", 1);
    server.chmod("next", 0o755);
    wait_until("the new tree", || server.get(H2, "/").text() == "next");
    let replaced = server.error_log().matches("msg=replaced").count();
    server.chmod("next", 0o775);
    server.await_log("msg=replaced", replaced + 1);
    succeed(external("umount").arg("-l").arg(server.path("www")));
    wait_until("the old tree", || server.get(H2, "/").text() == super::HOME);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_root_on_a_dead_mount_troubles_only_its_tenant_and_is_reported() {
    isolate_mounts();
    let setup = two_tenants("");
    std::fs::rename(setup.path("www"), setup.path("old")).unwrap();
    setup.link("www", "old");
    let server = setup.start();
    let mount = DeadMount::over(server.path("red.test"));
    wait_until("the fault", || server.status()["faults"].to_string().contains("tenant red: the file system of"));
    server.write("new/index.html", "new");
    server.link("www", "new");
    wait_until("the swap", || server.target().home_page(H2).unwrap() == "new");
    assert_contains(exits_with(1, &mut server.taberna(&["reload"])), "does not answer");
    assert_eq!(server.target_for("blue.test").home_page(H3).unwrap(), "blue.test");
    assert_contains(exits_with(1, &mut server.taberna(&["upgrade"])), "upgraded to");
    assert_eq!(server.target_for("blue.test").home_page(H3).unwrap(), "blue.test");
    drop(mount);
    wait_until("the fault to clear", || !server.status()["faults"].to_string().contains("does not answer"));
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_certificate_on_a_dead_mount_stops_neither_the_loop_nor_others_renewals() {
    isolate_mounts();
    let mut setup = two_tenants("");
    setup.blocks = setup.blocks.replace("'red.test.crt'", "'far/red.crt'");
    setup.write("far/red.crt", setup.read("red.test.crt"));
    let mut server = setup.start();
    let _mount = DeadMount::over(server.path("far"));
    let renewed = pki::issue(&["blue.test"]);
    server.install("blue.test", &renewed);
    server.signal(Signal::SIGHUP);
    wait_until("an answer in mid-reload", || server.status()["processes"][0]["state"] == "reloading");
    server.await_log("its file system does not answer", 1);
    assert_eq!(server.target_for("blue.test").connect(H2).unwrap().certificate, renewed.der);
    assert_eq!(server.target_for("red.test").home_page(H2).unwrap(), "red.test");
    server.stop();
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_user_directory_that_fails_or_hangs_changes_nobodys_account() {
    isolate_mounts();
    let mut setup = Setup::new();
    setup.add_tenant("blue", 61_191, "");
    setup.add_tenant("red", 61_192, "");
    setup.blocks = setup.blocks.replace("user = 61191", "user = 'far-blue'");
    let answers = "#!/bin/sh\necho far-blue:x:61191:61500:::; sleep 0.1; echo far-red:x:61192:61501:::\n";
    let getent = setup.write("getent", answers);
    setup.chmod("getent", 0o755);
    succeed(Command::new("mount").arg("--bind").arg(getent).arg("/usr/bin/getent"));
    let server = setup.start();
    let groups = || ["blue", "red"].map(|tenant| server.worker_of(tenant).status("Gid")[..5].to_owned());
    for (failure, order) in [("exit 2", "reload"), ("exec sleep 60", "reload"), ("exit 2", "upgrade")] {
        server.write("getent", format!("#!/bin/sh\n{failure}\n"));
        std::thread::scope(|scope| {
            let ordered = scope.spawn(|| server.run_command(order));
            if failure.contains("sleep") {
                wait_until("an answer in mid-reload", || server.status()["processes"][0]["state"] == "reloading");
            }
            ordered.join().unwrap();
        });
        assert_eq!(groups(), ["61500", "61501"]);
    }
    assert_contains(server.error_log(), "its last ids stay in use");
}
