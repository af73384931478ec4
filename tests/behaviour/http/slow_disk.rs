//! A slow disk holds up only what is read from it.

use taberna_tests::client::race::{self, Entry};
use taberna_tests::slow_disk::{SlowDisk, content, isolate_mounts};
use taberna_tests::*;

const DOWNLOADS: usize = 12;
/// Too large to be hashed before it is sent.
const LARGE: u64 = 20_000_000;

/// The disk is at `/slow`.
fn start() -> (Server, SlowDisk) {
    isolate_mounts();
    let setup = Setup::new().with("process.workers", 1).with("files.content_digest", "'off'");
    let disk = SlowDisk::mount(&setup.path("www/slow"));
    (setup.start(), disk)
}

/// Files that the worker or the kernel has cached. Those that are new to the worker need a helper thread to be hashed.
fn cached_files(server: &Server, name: &str) -> Vec<Entry> {
    server.get(H2, "/slow/20000");
    let mut paths = vec!["/".to_owned(), "/slow/20000".to_owned()];
    for length in [20_000, 500_000, 3_000_000] {
        server.put(&format!("{name}-{length}"), noise(1, length));
        paths.push(format!("/{name}-{length}"));
    }
    paths.iter().map(|path| Entry::new(path, "u=5")).collect()
}

#[test]
#[ignore = "needs root; run tests/run"]
fn downloads_read_side_by_side_and_cached_files_pass_them_on_their_connection() {
    let (server, disk) = start();
    for protocol in [H2, H3] {
        let cached = cached_files(&server, &format!("{protocol:?}"));
        let paths: Vec<String> = (0..DOWNLOADS).map(|number| format!("/slow/{LARGE}-{number}")).collect();
        let mut connection = server.connect(protocol);
        for path in &paths {
            assert_eq!(connection.get(Request::new("HEAD", path)).status, 200);
        }
        disk.hold_reads();
        let request = |path: &String| Request::get(path).with("priority", "u=0").with("range", "bytes=0-999999");
        let downloads: Vec<_> = paths.iter().map(|path| connection.begin_concurrent(request(path))).collect();
        wait_until("every download to be reading", || disk.reads_held() == DOWNLOADS);
        for entry in cached {
            assert_eq!(connection.get(Request::get(&entry.path).with("priority", entry.priority)).status, 200);
        }
        disk.release_reads();
        std::thread::scope(|scope| {
            for download in downloads {
                scope.spawn(|| assert!(download.finish().unwrap().body == content(0..1_000_000)));
            }
        });
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn more_waiting_reads_than_threads_hold_up_no_cached_file() {
    let (server, disk) = start();
    let cached: Vec<Entry> = cached_files(&server, "new").into_iter().map(|entry| entry.awaited_after(0)).collect();
    let waiting: Vec<Entry> =
        (0..100).map(|number| Entry::new(&format!("/slow/300000-{number}"), "i").awaited_after(0)).collect();
    let all_finish = |protocol, entries: &[Entry]| {
        let outcomes = race::run(&server.target(), protocol, entries, 0, WAIT_TIMEOUT).unwrap();
        outcomes.iter().all(|outcome| outcome.finished.is_some())
    };
    disk.hold_reads();
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| all_finish(H2, &waiting));
        wait_until("the disk to be busy", || disk.reads_held() >= 16);
        let are_served = all_finish(H3, &cached);
        disk.release_reads();
        assert!(are_served);
        assert!(slow.join().unwrap());
    });
}
