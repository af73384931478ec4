//! The children that hold the keys.

use nix::sys::signal::Signal;
use rcgen::PublicKeyData as _;
use sha2::{Digest, Sha256};
use taberna_ipc::keeper::{self, SignAnswer, SignRequest};
use taberna_tests::debugger::{call, call_into};
use taberna_tests::load::Load;
use taberna_tests::pki::Identity;
use taberna_tests::process::Process;
use taberna_tests::*;

use crate::tenants_as_root::two_tenants;

fn keeper_of(server: &Server, tenant: &str) -> Process {
    wait_for("the keeper", || server.processes(&[("role", "keeper"), ("tenant", tenant), ("state", "serving")]).pop())
}

/// The descriptor with which `process` reaches `other`.
fn line_to(process: Process, other: Process) -> u64 {
    let sockets = tools::succeed(tools::external("ss").args(["-Hx"]));
    let inodes = |process: Process| {
        let inode = |(number, target): (i32, String)| {
            Some((number, target.strip_prefix("socket:[")?.trim_end_matches(']').to_owned()))
        };
        process.descriptors().into_iter().filter_map(inode).collect::<Vec<_>>()
    };
    let theirs = inodes(other);
    let leads_there = |own: &str| {
        let mut ends = sockets.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        ends.any(|ends| ends[5] == own && theirs.iter().any(|(_, inode)| inode == ends[7]))
    };
    inodes(process).into_iter().find(|(_, inode)| leads_there(inode)).unwrap().0 as u64
}

fn send_from(process: Process, line: u64, packet: &[u8]) {
    let sent = call(process, libc::SYS_write, packet, |at| [line, at, packet.len() as u64, 0, 0]);
    assert!([Ok(packet.len() as i64), Err(Signal::SIGKILL)].contains(&sent), "{sent:?}");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn from_inside_a_worker_the_keeper_signs_only_a_certificate_verify_for_its_own_pool() {
    tools::require_root();
    let mut setup = Setup::new().with("process.workers", 1);
    let red = setup.add_tenant("red", 61_181, "");
    let blue = setup.add_tenant("blue", 61_182, "");
    let server = setup.start();
    server.target_for("red.test").home_page(H2).unwrap();
    let worker = server.worker_of("red");
    let line = line_to(worker, keeper_of(&server, "red"));
    let hash = [7; 32];
    let ask = |identity: &Identity, scheme: u16| {
        let key = Sha256::digest(&identity.der)[..16].try_into().unwrap();
        send_from(
            worker,
            line,
            &keeper::encode(&SignRequest { request_id: 1, leaf_hash: key, scheme, transcript_hash: &hash }),
        );
        // An answer that the worker no longer needed may come first.
        loop {
            let mut packet = [0; 1000];
            let length = call_into(worker, libc::SYS_read, &mut packet, |at| [line, at, 1000, 0, 0]).unwrap();
            match keeper::decode(&packet[..length as usize]).unwrap() {
                SignAnswer::Signed { request_id: 1, signature } => break Some(signature.to_vec()),
                SignAnswer::Refused { request_id: 1 } => break None,
                _ => {}
            }
        }
    };
    let p256 = 0x0403;
    let with_sha1 = 0x0203;
    let signature = ask(&red, p256).unwrap();
    let public = aws_lc_rs::signature::UnparsedPublicKey::new(
        &aws_lc_rs::signature::ECDSA_P256_SHA256_ASN1,
        red.key.der_bytes(),
    );
    let text = [&[0x20; 64][..], b"TLS 1.3, server CertificateVerify\0", &hash].concat();
    assert!(public.verify(&text, &signature).is_ok() && public.verify(&hash, &signature).is_err());
    assert_eq!([ask(&blue, p256), ask(&server.identity, p256), ask(&red, with_sha1)], [None, None, None]);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_keeper_can_open_nothing_and_has_no_network_socket() {
    let mut server = two_tenants("").start();
    server.expects_child_crashes = true;
    let unix_sockets = std::fs::read_to_string("/proc/net/unix").unwrap();
    for (_, target) in keeper_of(&server, "red").descriptors() {
        let inode = target.strip_prefix("socket:[").map(|inode| format!(" {}", inode.trim_end_matches(']')));
        assert!(!target.starts_with('/') && inode.is_none_or(|inode| unix_sockets.contains(&inode)), "{target}");
    }
    for number in [libc::SYS_openat2, libc::SYS_socket, libc::SYS_accept4, libc::SYS_newfstatat] {
        let keeper = wait_for("a fresh keeper", || Some(keeper_of(&server, "red")).filter(|keeper| keeper.is_alive()));
        assert_eq!(call(keeper, number, &[], |_| [0; 5]), Err(Signal::SIGSYS));
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_killed_or_frozen_keeper_is_replaced_and_costs_no_established_connection_or_other_pool() {
    let mut server = two_tenants("").start();
    server.expects_child_crashes = true;
    let red = server.target_for("red.test");
    let worker = server.worker_of("red");
    let load = Load::start(server.target_for("blue.test"), "blue.test");
    let mut established = ALL.map(|protocol| red.connect(protocol).unwrap());
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let keeper = keeper_of(&server, "red");
        keeper.signal(signal);
        wait_until("the signal", || !keeper.is_alive() || keeper.status("State").starts_with('T'));
        assert_eq!(red.home_page(H2).is_ok(), signal == Signal::SIGKILL);
        wait_until("handshakes to work", || {
            established.iter_mut().for_each(|connection| assert_eq!(connection.get("/").text(), "red.test"));
            red.home_page(H1).is_ok()
        });
        assert_ne!(keeper_of(&server, "red"), keeper);
    }
    assert_eq!(server.error_log().matches("the keeper does not answer").count(), 1);
    assert_eq!(server.worker_of("red"), worker);
    load.finish();
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_malformed_message_ends_its_sender_alone() {
    let mut server = two_tenants("").start();
    server.expects_child_crashes = true;
    let red = server.target_for("red.test");
    let with_any_text = keeper::encode(&SignRequest {
        request_id: 1,
        leaf_hash: [0; 16],
        scheme: 0x0403,
        transcript_hash: b"any text",
    });
    for packet in [&[0xff; 40][..], &[], &with_any_text] {
        let worker = server.worker_of("red");
        let keeper = keeper_of(&server, "red");
        send_from(worker, line_to(worker, keeper), packet);
        wait_until("a new worker", || server.worker_of("red") != worker);
        assert_eq!((red.home_page(H2).unwrap(), keeper_of(&server, "red")), ("red.test".into(), keeper));
    }
    let worker = server.worker_of("red");
    let keeper = keeper_of(&server, "red");
    send_from(keeper, line_to(keeper, worker), &[0xff; 40]);
    red.home_page(H2).unwrap();
    wait_until("a new keeper", || keeper_of(&server, "red") != keeper);
    assert_eq!((red.home_page(H2).unwrap(), server.worker_of("red")), ("red.test".into(), worker));
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_tenant_can_only_append_to_the_masters_standard_error_and_harmless_calls_fail_softly() {
    tools::require_root();
    let mut setup = Setup::new().with("access_log", "'stderr'");
    setup.add_tenant("red", 61_183, "");
    setup.blocks = setup.blocks.replace("access_log = 'red.log'", "");
    let server = setup.start();
    server.signal(Signal::SIGUSR1);
    server.await_log("reopened logs", 1);
    server.run_command("reload");
    let worker = server.worker_of("red");
    let copies: Vec<_> = worker.descriptors().into_iter().filter(|open| open.1.ends_with("/stderr")).collect();
    let [(stream, _)] = copies[..] else { panic!("{copies:?}") };
    for number in [libc::SYS_read, libc::SYS_recvfrom, libc::SYS_preadv2, libc::SYS_lseek, libc::SYS_sendmsg] {
        assert_eq!(call(worker, number, &[], |_| [stream as u64, 0, 0, 0, 0]), Ok(-i64::from(libc::EPERM)), "{number}");
    }
    for (number, third) in [(libc::SYS_madvise, libc::MADV_HUGEPAGE), (libc::SYS_madvise, 25), (libc::SYS_sysinfo, 0)] {
        assert_eq!(
            call(worker, number, &[], |at| [at & !4095, 4096, third as u64, 0, 0]),
            Ok(-i64::from(libc::ENOSYS))
        );
    }
    server.target_for("red.test").home_page(H2).unwrap();
    server.await_log("red.test", 1);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_worker_cannot_set_an_option_on_the_listener_that_it_shares() {
    let server = Setup::new().start();
    let worker = server.workers()[0];
    let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let is_tcp = |target: &str| {
        target
            .strip_prefix("socket:[")
            .is_some_and(|inode| sockets.contains(&format!(" {} ", inode.trim_end_matches(']'))))
    };
    let listener = worker.descriptors().into_iter().find(|open| is_tcp(&open.1)).unwrap().0 as u64;
    let arguments = |at| [listener, libc::SOL_TCP as u64, libc::TCP_NOTSENT_LOWAT as u64, at, 4];
    assert_eq!(call(worker, libc::SYS_setsockopt, &[1, 0, 0, 0], arguments), Ok(-i64::from(libc::EPERM)));
}
