//! Many connections and many entries.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use taberna_tests::*;

#[test]
#[ignore = "needs over 10,000 descriptors; run tests/run"]
fn ten_thousand_idle_connections_are_held_in_memory_that_grows_no_faster_than_their_number() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let server = Setup::new()
        .with("max_connections", -1)
        .with("process.workers", 1)
        .with("access_log", "'off'")
        .with("idle_timeout", "'1h'")
        .start();
    let worker = server.workers()[0];
    let target = server.target().resuming();
    let mut held = Vec::new();
    let [at_thousand, at_ten_thousand] = [1000, 10_000].map(|count| {
        while held.len() < count {
            let mut client = client::h1::Client::new(target.tls_stream("").unwrap());
            client.write("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
            client.response().unwrap();
            held.push(client);
        }
        worker.kib("RssAnon")
    });
    eprintln!("{at_thousand} KiB for 1,000 connections, {at_ten_thousand} KiB for 10,000");
    assert!(at_ten_thousand <= 10 * at_thousand);
    for client in &mut held {
        client.write("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        assert_eq!(client.response().unwrap().status, 200);
    }
}

#[test]
fn a_listing_of_a_hundred_thousand_entries_does_not_stall_other_requests() {
    let server = Setup::new().with("process.workers", 1).with_vhost("dir_listing = true").start();
    // Links are far quicker to make than files, but a file takes only so many.
    let originals = [server.put("a", ""), server.put("b", "")];
    std::fs::create_dir(server.path("www/many")).unwrap();
    (0..100_000).for_each(|number| {
        std::fs::hard_link(&originals[number % 2], server.path(&format!("www/many/{number}"))).unwrap()
    });
    let mut listing = server.connect(H1);
    let mut other = server.connect(H1);
    std::thread::scope(|scope| {
        let listed = scope.spawn(|| listing.begin("/many/").unwrap());
        let answered_meanwhile =
            (0..).take_while(|_| !listed.is_finished()).filter(|_| other.get("/").status == 200).count();
        assert!(answered_meanwhile > 20, "{answered_meanwhile}");
        assert_contains(
            listed.join().unwrap().finish().unwrap().text().lines().rev().take(5).collect::<String>(),
            "100000 files",
        );
    });
}
