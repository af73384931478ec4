//! Whole sites and huge files.

use std::os::unix::fs::FileExt;

use taberna_tests::tools::{files_under, rust_docs};
use taberna_tests::*;

#[test]
#[ignore = "needs the rust-docs component; run tests/run"]
fn every_file_of_the_rust_book_comes_back_byte_for_byte() {
    let setup = Setup::new();
    let book = rust_docs().join("book");
    std::fs::remove_dir_all(setup.path("www")).unwrap();
    setup.link("www", &book);
    let server = setup.with_vhost("dotfiles = true").start();
    let files = files_under(&book);
    assert!(files.len() > 500 && server.workers().len() == 2);
    for protocol in ALL {
        for batch in files.chunks(50) {
            let mut connection = server.connect(protocol);
            for file in batch {
                let response = connection.get(format!("/{file}"));
                assert!(
                    response.status == 200 && response.body == std::fs::read(book.join(file)).unwrap(),
                    "{protocol:?} {file}"
                );
            }
        }
    }
}

#[test]
fn bodies_of_every_size_arrive_whole_with_their_digest() {
    let server = Setup::new().start();
    for length in [0, 1, 16_383, 16_384, 65_537, 131_073, (1 << 20) + 1, 5_000_000] {
        let bytes = noise(length as u64, length);
        server.put(&format!("{length}"), &bytes);
        for mut connection in server.connections() {
            let response = connection.get(format!("/{length}"));
            assert!(response.body == bytes, "{:?} {length}", connection.protocol);
            assert_eq!(
                (response.header("content-length"), response.digest()),
                (length.to_string(), digest_field(&bytes))
            );
        }
    }
}

#[test]
fn a_five_gib_file_to_a_slow_client_grows_the_worker_by_less_than_8_mib() {
    for protocol in ALL {
        let server = Setup::new().with("process.workers", 1).start();
        server.put_sparse("huge", 5 << 30);
        let worker = server.workers()[0];
        let mut connection = server.connect(protocol);
        connection.get("/");
        let before = worker.kib("RssAnon");
        let mut download = connection.begin("/huge").unwrap();
        assert_eq!(download.response.header("content-length"), (5_u64 << 30).to_string());
        let mut received = 0;
        while received < 24 << 20 {
            received += download.chunk().unwrap().unwrap().len();
        }
        worker.await_idle();
        let growth = worker.kib("RssAnon").saturating_sub(before);
        assert!(growth < 8 * 1024, "{protocol:?} grew by {growth} KiB");
    }
}

#[test]
fn ranges_work_beyond_four_gib() {
    let server = Setup::new().start();
    let file = std::fs::File::options().write(true).open(server.put_sparse("huge", 5 << 30)).unwrap();
    file.write_all_at(b"far", (4 << 30) + 7).unwrap();
    for mut connection in server.connections() {
        let response = connection.get(Request::get("/huge").with("range", "bytes=4294967303-4294967305"));
        assert_eq!(
            (response.text(), response.header("content-range")),
            ("far".into(), "bytes 4294967303-4294967305/5368709120".into())
        );
    }
}
