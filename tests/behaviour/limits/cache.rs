//! `cache_size`, when many files are asked for at once.

use taberna_tests::client::race::{self, Entry};
use taberna_tests::*;

const PICTURE: u64 = 1_000_000;

/// Asks for `count` pictures that the worker has not seen, over as many connections as that takes.
fn load_page(server: &Server, protocol: Protocol, count: usize) {
    let picture = |number| {
        let name = format!("{protocol:?}-{number}.jpg");
        server.put_sparse(&name, PICTURE);
        Entry::new(&format!("/{name}"), "i").awaited_after(0)
    };
    let entries: Vec<Entry> = (0..count).map(picture).collect();
    std::thread::scope(|scope| {
        for entries in entries.chunks(250) {
            scope.spawn(move || {
                let outcomes = race::run(&server.target(), protocol, entries, 0, WAIT_TIMEOUT).unwrap();
                assert!(outcomes.iter().all(|outcome| outcome.finished.is_some() && outcome.bytes >= PICTURE));
            });
        }
    });
}

#[test]
fn a_page_of_200_new_pictures_stays_within_the_cache() {
    for protocol in [H2, H3] {
        let server = Setup::new().with("process.workers", 1).with("files.cache_size", "'32MiB'").start();
        let worker = server.workers()[0];
        server.get(protocol, "/");
        let before = worker.kib("VmHWM");
        load_page(&server, protocol, 200);
        let growth = worker.kib("VmHWM") - before;
        // The rest is for what is in flight, and for the helper threads.
        assert!(growth < (32 + 16) * 1024, "{protocol:?}: {growth} KiB");
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_a_default_tenant_survives_500_new_pictures() {
    tools::require_root();
    let server = Setup::new().with_vhost("tenant = 'a'\n[[tenant]]\nname = 'a'\nuser = 61221").start();
    let worker = server.worker_of("a");
    load_page(&server, H2, 500);
    assert_eq!(server.worker_of("a"), worker);
}
