//! The sandbox, from inside.

use std::os::unix::process::ExitStatusExt;

use taberna_tests::*;

#[test]
fn under_the_production_policy_a_worker_can_read_its_root_and_do_nothing_else() {
    let setup = Setup::new();
    let page = setup.path("www/index.html");
    let elsewhere = setup.write("world-readable", "x");
    let attempt = |sandbox: &str, attempt: &str, path: &std::path::Path| {
        let status = tools::example("sandbox_probe")
            .arg(sandbox)
            .arg(setup.path("www"))
            .arg(attempt)
            .arg(path)
            .status()
            .unwrap();
        status.code().ok_or(status.signal())
    };
    let denied = Ok(libc::EACCES);
    let killed = Err(Some(libc::SIGSYS));
    assert_eq!(attempt("on", "read", &page), Ok(0));
    for (what, path, expected) in [
        ("read", &elsewhere, denied),
        ("read", &setup.path("site.key"), denied),
        ("read", &setup.path("www/.."), denied),
        ("read", &"/proc/self/maps".into(), denied),
        ("write", &page, denied),
        ("create", &setup.path("www/new"), denied),
        ("socket", &page, killed),
        ("execute", &"/bin/true".into(), killed),
        ("signal", &page, killed),
        ("truncate", &elsewhere, denied),
        ("unlink", &page, killed),
    ] {
        assert_eq!(attempt("on", what, path), expected, "{what} {path:?}");
        assert_eq!(attempt("off", what, path), Ok(0), "{what} {path:?} must work without the sandbox");
    }
}

#[test]
fn real_workers_have_no_capabilities_and_are_filtered() {
    let server = Setup::new().with("metrics.enabled", true).with("metrics.listen", "['127.0.0.1:0']").start();
    let children = server.processes(&[("state", "serving")]);
    assert_eq!(children.len(), 4);
    for child in children {
        for (key, value) in
            [("Seccomp", "2"), ("NoNewPrivs", "1"), ("CapEff", "0000000000000000"), ("CapPrm", "0000000000000000")]
        {
            assert_eq!(child.status(key), value, "{key}");
        }
        assert!(child.status("Uid").split('\t').all(|uid| uid != "0"));
    }
    let layers = server.status()["processes"][1]["sandbox"].to_string();
    assert!(layers.contains("landlock-files") && layers.contains("seccomp"), "{layers}");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_a_worker_inherits_no_variable_group_or_stray_descriptor() {
    tools::require_root();
    let setup = Setup::new().with("process.user", 61_001);
    setup.write("stray", "");
    setup.save();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", "exec \"$0\" 7<stray"]).arg(tools::binary()).current_dir(setup.path("")).env("SECRET", "x");
    let server = setup.launch(shell);
    let worker = server.workers()[0];
    assert_eq!(
        [worker.status("Uid"), worker.status("Gid"), worker.status("Groups")],
        ["61001\t61001\t61001\t61001", "61001\t61001\t61001\t61001", ""]
    );
    let environment = std::fs::read_to_string(format!("/proc/{}/environ", worker.0)).unwrap();
    // Some versions of glibc overwrite the colon as they parse.
    assert_eq!(environment.replace('\0', ":"), "GLIBC_TUNABLES=glibc.malloc.tcache_count=256:glibc.malloc.mxfast=0:");
    let files: Vec<String> =
        worker.descriptors().into_iter().map(|open| open.1).filter(|target| target.starts_with('/')).collect();
    assert_eq!(files, ["access.log", "www"].map(|name| server.path(name).display().to_string()));
}
