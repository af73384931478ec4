//! What a fully compromised worker of one tenant has of another: nothing.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use rustls::client::{ClientSessionStore, Tls12ClientSessionValue, Tls13ClientSessionValue};
use rustls::pki_types::ServerName;
use taberna_tests::process::Process;
use taberna_tests::*;

use super::{BLUE_UID, RED_UID, two_tenants};
use crate::serving::tls::{early_request, fetch_ticket};

pub fn memory_holds(process: Process, needle: &[u8]) -> bool {
    let memory = File::open(format!("/proc/{}/mem", process.0)).unwrap();
    fs::read_to_string(format!("/proc/{}/maps", process.0)).unwrap().lines().filter(|line| line.contains(" rw")).any(
        |line| {
            let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
            let [start, end] = [start, end].map(|address| u64::from_str_radix(address, 16).unwrap());
            let mut bytes = vec![0; (end - start) as usize];
            memory.read_exact_at(&mut bytes, start).unwrap();
            memchr::memmem::find(&bytes, needle).is_some()
        },
    )
}

#[test]
#[ignore = "needs root; run tests/run"]
fn only_its_keeper_holds_a_key_and_a_worker_has_only_its_own_descriptors() {
    tools::require_root();
    let mut setup = Setup::new().with("process.workers", 1);
    let identities = [setup.add_tenant("blue", BLUE_UID, ""), setup.add_tenant("red", RED_UID, "")];
    let server = setup.start();
    server.run_command("upgrade");
    server.await_drained();
    ["blue.test", "red.test", "localhost"]
        .into_iter()
        .for_each(|name| drop(ALL.map(|protocol| server.target_for(name).home_page(protocol).unwrap())));

    let blue = server.worker_of("blue");
    let red = server.worker_of("red");
    let router = server.processes(&[("role", "router")])[0];
    let main = server.workers().into_iter().find(|worker| ![blue, red].contains(worker)).unwrap();
    let keepers = server.processes(&[("role", "keeper")]);
    let of = |tenant| server.processes(&[("role", "keeper"), ("tenant", tenant)])[0];
    let of_main = *keepers.iter().find(|keeper| ![of("blue"), of("red")].contains(keeper)).unwrap();
    for (holder, identity) in [(of("blue"), &identities[0]), (of("red"), &identities[1]), (of_main, &server.identity)] {
        let pem_line = identity.key.serialize_pem().lines().nth(2).unwrap().to_owned();
        for process in [blue, red, main, router].into_iter().chain(keepers.clone()) {
            assert_eq!(memory_holds(process, &identity.private_scalar()), process == holder);
            assert!(!memory_holds(process, pem_line.as_bytes()));
        }
    }

    let open = |process: Process| {
        process
            .descriptors()
            .into_iter()
            .map(|open| open.1)
            .filter(|target| !target.starts_with("anon_inode"))
            .collect::<BTreeSet<_>>()
    };
    let files = |process| open(process).into_iter().filter(|target| target.starts_with('/')).collect::<Vec<_>>();
    assert_eq!(files(red), ["red.log", "red.test"].map(|name| server.path(name).display().to_string()));
    assert_eq!(files(router), [""; 0]);
    for other in [blue, main, router] {
        assert!(open(red).is_disjoint(&open(other)), "{:?} {:?}", open(red), open(other));
    }
    let shared_memory = |process: Process| {
        let maps = fs::read_to_string(format!("/proc/{}/maps", process.0)).unwrap();
        maps.lines()
            .filter(|line| line.contains("memfd:"))
            .map(|line| line.split_whitespace().nth(4).unwrap().to_owned())
            .collect::<BTreeSet<_>>()
    };
    assert!(shared_memory(red).len() == 2 && shared_memory(red).is_disjoint(&shared_memory(blue)));
}

/// Makes system calls inside a real worker, as code that had taken it over would.
#[cfg(target_arch = "x86_64")]
mod takeover {
    use nix::sys::signal::Signal;
    use taberna_tests::debugger::call;

    use super::*;

    #[test]
    #[ignore = "needs root; run tests/run"]
    fn a_worker_that_is_taken_over_cannot_read_signal_or_steer_its_neighbour() {
        let setup = two_tenants("");
        setup.chmod("blue.test", 0o755);
        let mut server = setup.start();
        server.expects_child_crashes = true;
        let blue = server.worker_of("blue");
        let load = load::Load::start(server.target_for("blue.test"), "blue.test");
        let red = || wait_for("a fresh worker", || Some(server.worker_of("red")).filter(|worker| worker.is_alive()));
        let open = |path: &str| {
            let how_then_path = [&[0; 24][..], server.path(path).as_os_str().as_encoded_bytes(), &[0]].concat();
            call(red(), libc::SYS_openat2, &how_then_path, |at| [libc::AT_FDCWD as u64, at + 24, at, 24, 0])
        };
        assert!(open("red.test/index.html").unwrap() > 0);
        for path in ["blue.test/index.html", "blue.test", "blue.test.key", "red.test.key", "taberna.toml"] {
            assert_eq!(open(path), Ok(-i64::from(libc::EACCES)), "{path}");
        }

        let neighbour = blue.0 as u64;
        let kill = libc::SIGKILL as u64;
        assert_eq!(call(red(), libc::SYS_kill, &[], |_| [neighbour, kill, 0, 0, 0]), Err(Signal::SIGSYS));
        assert_eq!(call(red(), libc::SYS_tgkill, &[], |_| [neighbour, neighbour, kill, 0, 0]), Err(Signal::SIGSYS));
        assert_eq!(
            call(red(), libc::SYS_ptrace, &[], |_| [libc::PTRACE_ATTACH.into(), neighbour, 0, 0, 0]),
            Err(Signal::SIGSYS)
        );
        let on_its_slot = |number, arguments: [i32; 2]| {
            let worker = red();
            let udp_sockets = fs::read_to_string("/proc/net/udp").unwrap();
            let is_udp = |target: &str| {
                target
                    .strip_prefix("socket:[")
                    .is_some_and(|inode| udp_sockets.contains(&format!(" {} ", inode.trim_end_matches(']'))))
            };
            let slot = worker.descriptors().into_iter().find(|open| is_udp(&open.1)).unwrap().0 as u64;
            call(worker, number, &[0; 16], |at| [slot, arguments[0] as u64, arguments[1] as u64, at, 16])
        };
        assert_eq!(on_its_slot(libc::SYS_getsockopt, [libc::SOL_SOCKET, libc::SO_ERROR]), Err(Signal::SIGSYS));
        for option in [libc::SO_ATTACH_REUSEPORT_CBPF, libc::SO_DETACH_REUSEPORT_BPF] {
            assert_eq!(on_its_slot(libc::SYS_setsockopt, [libc::SOL_SOCKET, option]), Err(Signal::SIGSYS));
        }
        assert_eq!(on_its_slot(libc::SYS_shutdown, [libc::SHUT_WR, 0]), Err(Signal::SIGSYS));
        load.finish();
    }
}

/// Offers a ticket to whichever server asks, as a client that had stolen it would.
#[derive(Debug, Default)]
struct AnyName(Mutex<Vec<Tls13ClientSessionValue>>);

impl ClientSessionStore for AnyName {
    fn insert_tls13_ticket(&self, _: ServerName<'static>, ticket: Tls13ClientSessionValue) {
        self.0.lock().unwrap().push(ticket);
    }
    fn take_tls13_ticket(&self, _: &ServerName<'static>) -> Option<Tls13ClientSessionValue> {
        self.0.lock().unwrap().pop()
    }
    fn set_kx_hint(&self, _: ServerName<'static>, _: rustls::NamedGroup) {}
    fn kx_hint(&self, _: &ServerName<'_>) -> Option<rustls::NamedGroup> {
        None
    }
    fn set_tls12_session(&self, _: ServerName<'static>, _: Tls12ClientSessionValue) {}
    fn tls12_session(&self, _: &ServerName<'_>) -> Option<Tls12ClientSessionValue> {
        None
    }
    fn remove_tls12_session(&self, _: &ServerName<'static>) {}
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_ticket_resumes_only_with_the_tenant_that_issued_it() {
    let mut server = two_tenants("").start();
    let mut blue = server.target_for("blue.test").resuming();
    blue.tls.resumption = rustls::client::Resumption::store(Arc::new(AnyName::default()));
    let red = Target { name: "red.test".into(), ..blue.clone() };
    let resumes = |target: &Target| {
        let mut connection = target.connect(H1).unwrap();
        connection.get("/");
        connection.resumed
    };
    assert_eq!([&blue, &blue, &red, &red].map(resumes), [false, true, false, true]);
    for (target, expected) in [(&blue, Some(200)), (&red, None)] {
        fetch_ticket(&blue);
        assert_eq!(early_request(target, "GET"), expected);
    }

    // With the name the same, only the keys can tell the two apart.
    let fresh = server.target_for("blue.test").resuming();
    assert_eq!([&fresh, &fresh].map(resumes), [false, true]);
    server.blocks = server.blocks.replace("tenant = 'blue'", "tenant = 'red'");
    server.chmod("blue.test", 0o755);
    server.run_command("reload");
    assert!(!resumes(&fresh));
}

#[test]
#[ignore = "needs root; run tests/run"]
fn another_tenants_host_gets_421_even_under_a_shared_wildcard() {
    let mut setup = two_tenants("");
    let shared = pki::issue(&["*.shared.test"]);
    ["blue.test", "red.test"].into_iter().for_each(|stem| setup.install(stem, &shared));
    setup.blocks =
        setup.blocks.replace("['blue.test']", "['blue.shared.test']").replace("['red.test']", "['*.shared.test']");
    let server = setup.start();
    for protocol in ALL {
        let status = |sni: &str, host: &str| {
            server.target_for(sni).connect(protocol).unwrap().get(Request::get("/").host(host)).status
        };
        assert_eq!(server.target_for("blue.shared.test").home_page(protocol).unwrap(), "blue.test");
        assert_eq!(
            [
                status("x.shared.test", "y.shared.test"),
                status("x.shared.test", "blue.shared.test"),
                status("blue.shared.test", "x.shared.test")
            ],
            [200, 421, 421]
        );
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn symlinks_give_a_tenant_nothing_that_its_uid_could_not_reach() {
    let setup = two_tenants("");
    fs::rename(setup.path("red.test"), setup.path("red-release")).unwrap();
    setup.link("red.test", "red-release");
    setup.write("blue.test/open/index.html", "world-readable, under a closed folder");
    let server = setup.start();
    let red = server.target_for("red.test");
    for tree in ["blue.test", "blue.test/open"] {
        server.link("red.test", tree);
        wait_until("red to go down", || red.home_page(H1).inspect(|page| assert_eq!(page, "red.test")).is_err());
        server.link("red.test", "red-release");
        wait_until("red to come back", || red.home_page(H1).is_ok());
    }

    let secret = server.read("blue.log");
    for (own, theirs) in [("red.test.key", "blue.test.key"), ("red.test.crt", "blue.test.crt"), ("red.log", "blue.log")]
    {
        server.link(own, theirs);
        std::os::unix::fs::lchown(server.path(own), Some(RED_UID), None).unwrap();
    }
    let refusal = tools::exits_with(1, &mut server.taberna(&["reload"]));
    assert_eq!(refusal.matches("leads to another user's file").count(), 2, "{refusal}");
    assert_eq!((red.home_page(H2).unwrap(), server.read("blue.log")), ("red.test".into(), secret));
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_link_that_is_not_roots_leads_only_where_its_owner_or_the_worker_could_go() {
    let mut setup = two_tenants("");
    fs::remove_dir_all(setup.path("www")).unwrap();
    for folder in ["roots", "deploys"] {
        setup.write(&format!("{folder}/site/index.html"), folder);
        setup.chmod(folder, 0o700);
    }
    std::os::unix::fs::chown(setup.path("deploys"), Some(61_150), None).unwrap();
    let point = |setup: &Setup, link: &str, target: &str, owner: u32| {
        setup.link(link, target);
        std::os::unix::fs::lchown(setup.path(link), Some(owner), Some(owner)).unwrap();
    };
    point(&setup, "by-root", "roots/site", 0);
    for (target, owner, is_served) in [
        ("roots/site", 0, true),
        ("deploys/site", 61_150, true),
        ("roots/site", 61_150, false),
        ("by-root", 61_150, false),
        ("deploys/site", 61_151, false),
    ] {
        point(&setup, "www", target, owner);
        let report = tools::exits_with(i32::from(!is_served), &mut setup.taberna(&["check"]));
        assert_eq!(report.contains("neither its owner nor"), !is_served, "{report}");
    }

    point(&setup, "www", "deploys/site", 61_150);
    setup.blocks = setup.blocks.replace("document_root = 'red.test'", "document_root = 'red-link'");
    for target in ["/proc/self/cwd", "/proc/self/root/tmp", "/proc/self"] {
        point(&setup, "red-link", target, RED_UID);
        assert_contains(tools::exits_with(1, &mut setup.taberna(&["check"])), "leads through /proc");
    }
}
