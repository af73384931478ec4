//! Files that change: seen at once, and never mixed.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use taberna_tests::*;

use super::{decode, encode, let_a_millisecond_pass};

#[test]
fn a_request_one_millisecond_after_any_change_sees_it() {
    let server = Setup::new().start();
    for mut connection in server.connections() {
        let mut look = || {
            let_a_millisecond_pass();
            let response = connection.get(Request::get("/d/f").with("accept-encoding", "gzip"));
            (
                response.status,
                response.header("content-encoding"),
                response.early_hints.len(),
                String::from_utf8(decode(&response)).unwrap(),
            )
        };
        for round in 10..30 {
            let text = format!("version {round}");
            assert_eq!(look().0, 404);
            server.put("d/f", "version 00");
            assert_eq!(look().3, "version 00");
            server.put("d/f", &text);
            assert_eq!(look(), (200, String::new(), 0, text.clone()));
            server.put("d/f.gz", encode("gzip", text.as_bytes()));
            server.put("d/f.hints", "</a>; rel=preload");
            assert_eq!(look(), (200, "gzip".into(), 1, text.clone()));
            fs::remove_file(server.path("www/d/f.gz")).unwrap();
            assert_eq!(look().1, "");
            fs::rename(server.put("d/new", "renamed"), server.path("www/d/f")).unwrap();
            assert_eq!(look().3, "renamed");
            fs::rename(server.path("www/d"), server.path("www/old")).unwrap();
            fs::remove_dir_all(server.path("www/old")).unwrap();
        }
    }
}

#[test]
fn a_file_in_demand_is_not_opened_again_yet_every_change_on_the_way_to_it_is_seen() {
    let changes = [
        ("rewrite", 200, "after"),
        ("replace", 200, "after"),
        ("add a sidecar", 200, "packed"),
        ("remove", 404, ""),
        ("close the file", 403, ""),
        ("close a folder", 403, ""),
        ("move the file out", 404, ""),
        ("move its folder out", 404, ""),
        ("move an outer folder out", 404, ""),
        ("make it the password file", 404, ""),
    ];
    // Only a local file system is believed so far, and the temporary folder may be an overlay.
    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    let mut setup = Setup::new().with("process.workers", 1);
    let root = memory.path().join("www");
    let file_of = |number: usize| root.join(format!("{number}/outer/inner/f"));
    for file in (0..changes.len()).map(file_of) {
        fs::create_dir_all(file.parent().unwrap()).and_then(|()| fs::write(file, "first")).unwrap();
    }
    fs::create_dir_all(root.join("far/away")).and_then(|()| fs::write(root.join("far/away/f"), "first")).unwrap();
    symlink("../../far/away/f", root.join("0/outer/link")).unwrap();
    fs::write(root.join("users"), password_line("ann", "secret", 4)).unwrap();
    setup.add_site("b.test", &format!("password_file = {:?}", root.join("users")));
    fs::remove_dir_all(setup.path("www")).unwrap();
    setup.link("www", &root);
    let server = setup.start();
    // Until then, a file is read once more.
    std::thread::sleep(Duration::from_secs(2));
    let mut connection = server.connect(H2);
    for (number, (change, status, text)) in changes.into_iter().enumerate() {
        let mut look = || {
            let_a_millisecond_pass();
            let request = Request::get(&format!("/{number}/outer/inner/f")).with("accept-encoding", "gzip");
            let response = connection.get(request);
            (response.status, if response.status == 200 { decode(&response) } else { Vec::new() })
        };
        let file = file_of(number);
        let opens = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).unwrap();
        opens.add_watch(&file, AddWatchFlags::IN_OPEN).unwrap();
        wait_until("a request that opens nothing", || look() == (200, "first".into()) && opens.read_events().is_err());
        let close = |path: &Path| fs::set_permissions(path, Permissions::from_mode(0o000));
        let move_out = |levels| {
            let inside = file.ancestors().nth(levels).unwrap();
            let outside = memory.path().join(change);
            fs::rename(inside, &outside).and_then(|()| symlink(outside, inside))
        };
        match change {
            "rewrite" => File::options().write(true).open(&file).unwrap().write_all_at(b"after", 0),
            "replace" => fs::write(root.join("new"), "after").and_then(|()| fs::rename(root.join("new"), &file)),
            "add a sidecar" => fs::write(file.with_extension("gz"), encode("gzip", b"packed")),
            "remove" => fs::remove_file(&file),
            "close the file" => close(&file),
            "close a folder" => close(file.ancestors().nth(2).unwrap()),
            "move the file out" => move_out(0),
            "move its folder out" => move_out(1),
            "move an outer folder out" => move_out(2),
            _ => fs::remove_file(root.join("users")).and_then(|()| symlink(&file, root.join("users"))),
        }
        .unwrap();
        assert_eq!(look(), (status, text.into()), "{change}");
        fs::set_permissions(root.join(format!("{number}/outer")), Permissions::from_mode(0o755)).unwrap();
    }

    // Neither the link, its folder nor the file that it leads to changes.
    assert_eq!(connection.get("/0/outer/link").status, 200);
    fs::rename(root.join("far"), memory.path().join("far")).and_then(|()| symlink("../far", root.join("far"))).unwrap();
    let_a_millisecond_pass();
    assert_eq!(connection.get("/0/outer/link").status, 404);
}

#[test]
fn a_download_survives_a_rename_but_is_aborted_by_a_rewrite_or_truncation() {
    let server = Setup::new().start();
    for (protocol, length) in ALL.into_iter().flat_map(|protocol| [(protocol, 15 << 20), (protocol, 20 << 20)]) {
        for change in ["replace", "rewrite", "truncate"] {
            let name = format!("{protocol:?}-{length}-{change}");
            let path = server.put_sparse(&name, length);
            let file = File::options().write(true).open(&path).unwrap();
            let mut connection = server.connect(protocol);
            let mut download = connection.begin(format!("/{name}")).unwrap();
            download.read(1).unwrap();
            match change {
                "replace" => fs::rename(server.put("new", "new"), &path),
                "rewrite" => file.write_all_at(b"changed", length - 7),
                _ => file.set_len(length - 1),
            }
            .unwrap();
            let outcome = download.finish().map(|response| response.body == vec![0; length as usize]);
            assert_eq!(outcome.ok(), (change == "replace").then_some(true), "{name}");
        }
    }
}

#[test]
fn while_files_churn_every_complete_response_matches_its_length_etag_and_digest() {
    let server = Setup::new().start();
    let files = [
        ("renamed", 3_000),
        ("renamed", 1_200_000),
        ("rewritten", 3_000),
        ("rewritten", 1_200_000),
        ("truncated", 200_000),
        ("truncated", 1_200_000),
    ];
    let name = |(how, size): (&str, usize)| format!("{how}-{size}");
    files.into_iter().for_each(|file| drop(server.put(&name(file), vec![0; file.1])));
    let stopped = AtomicBool::new(false);
    let etags = Mutex::new(std::collections::HashMap::new());
    let completed = files.map(|_| AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let fetch = |protocol| {
            let mut connection = server.connect(protocol);
            for (file, completed) in files.into_iter().zip(&completed).cycle().take_while(|_| !stopped.load(Relaxed)) {
                let Ok(response) = connection.send(format!("/{}", name(file))) else {
                    assert_ne!(file.0, "renamed", "a rename must abort nothing");
                    connection = server.connect(protocol);
                    continue;
                };
                let digest = digest_field(&response.body);
                assert_eq!(
                    (response.status, response.digest(), response.header("content-length")),
                    (200, digest.clone(), response.body.len().to_string())
                );
                assert_eq!(*etags.lock().unwrap().entry(response.header("etag")).or_insert(digest.clone()), digest);
                assert!(
                    file.0 != "renamed"
                        || response.body == vec![response.body[0]; file.1 + usize::from(response.body[0])]
                );
                completed.fetch_add(1, Relaxed);
            }
        };
        let clients = ALL.map(|protocol| scope.spawn(move || fetch(protocol)));
        let mut version = 0_u8;
        while completed.iter().any(|count| count.load(Relaxed) < 30)
            && !clients.iter().any(|client| client.is_finished())
        {
            version = version.wrapping_add(1);
            // One file at a time, so that the others rest long enough for some responses to complete.
            let file = files[usize::from(version) % files.len()];
            let path = server.path(&format!("www/{}", name(file)));
            match file.0 {
                "renamed" => fs::rename(server.put(".next", vec![version; file.1 + usize::from(version)]), path),
                "rewritten" => File::options().write(true).open(path).unwrap().write_all_at(&vec![version; file.1], 0),
                _ => fs::write(path, vec![version; file.1]),
            }
            .unwrap();
            std::thread::sleep(std::time::Duration::from_millis(u64::from(version % 13)));
        }
        stopped.store(true, Relaxed);
    });
    assert!(etags.lock().unwrap().len() > 12);
}

#[test]
fn the_cache_stays_within_its_size() {
    let server =
        Setup::new().with("process.workers", 1).with("files.cache_size", "'4MiB'").with("access_log", "'off'").start();
    (0..400).for_each(|number| drop(server.put(&number.to_string(), noise(number, 100_000))));
    let worker = server.workers()[0];
    let mut connection = server.connect(H1);
    let before = worker.kib("RssAnon");
    for number in (0..400).chain(0..400) {
        assert!(connection.get(format!("/{number}")).body == noise(number, 100_000));
    }
    assert!(worker.kib("RssAnon") - before < 8 * 1024, "grew by {} KiB", worker.kib("RssAnon") - before);
}

#[test]
fn a_file_that_keeps_growing_is_sent_as_it_was_and_is_not_read_over_and_over() {
    let server = Setup::new().with("process.workers", 1).start();
    for length in [1_500_000, 15 << 20, 20_000_000] {
        let bytes = noise(1, length);
        let mut log = File::options().append(true).open(server.put("log", &bytes)).unwrap();
        let before = server.workers()[0].bytes_read();
        std::thread::scope(|scope| {
            let tail = |protocol| server.get(protocol, Request::get("/log").with("range", "bytes=1000-1400000"));
            let responses = scope.spawn(move || ALL.map(|protocol| (tail(protocol), protocol)));
            let wholes = scope.spawn(|| ALL.map(|protocol| server.get(protocol, "/log")));
            let scattered: Vec<String> = (0..60).map(|part| format!("{0}0000-{0}0009", part + 1)).collect();
            let scattered = Request::get("/log").with("range", &format!("bytes={}", scattered.join(",")));
            let parts = scope.spawn(|| server.get(H2, scattered));
            while !responses.is_finished() || !wholes.is_finished() || !parts.is_finished() {
                std::io::Write::write_all(&mut log, b"line\n").unwrap();
                let_a_millisecond_pass();
            }
            for response in wholes.join().unwrap() {
                // A large file's digest is known only once it has been sent.
                let is_unknown = length > 16 << 20 && response.digest().is_empty();
                assert!(response.body.starts_with(&bytes));
                assert!(is_unknown || response.digest() == digest_field(&response.body));
            }
            for (response, protocol) in responses.join().unwrap() {
                assert!(response.body == bytes[1000..=1_400_000], "{protocol:?}");
            }
        });
        if let Some((before, after)) = before.zip(server.workers()[0].bytes_read()) {
            assert!(after - before < 6 * 3 * length as u64, "read {} bytes for {length}", after - before);
        }
    }
}

#[test]
fn a_download_survives_new_modes_and_links_but_no_rewrite_that_hides_behind_them() {
    let server = Setup::new().start();
    for (protocol, length) in ALL.into_iter().flat_map(|protocol| [(protocol, 15 << 20), (protocol, 20 << 20)]) {
        for change in ["same mode", "new mode", "link", "unlink", "rewrite and append", "rewrite with old mtime"] {
            let path = server.put_sparse("file", length);
            let_a_millisecond_pass();
            let file = File::options().write(true).open(&path).unwrap();
            let mut connection = server.connect(protocol);
            let modified = file.metadata().unwrap().modified().unwrap();
            let mut download = connection.begin(Request::get("/file").with("range", "bytes=1-")).unwrap();
            download.read(1).unwrap();
            match change {
                "same mode" => server.chmod("www/file", 0o644),
                "new mode" => server.chmod("www/file", 0o664),
                "link" => fs::hard_link(&path, server.path(&format!("{protocol:?}{length}"))).unwrap(),
                "unlink" => fs::remove_file(&path).unwrap(),
                "rewrite and append" => file.write_all_at(b"changed", length - 2).unwrap(),
                _ => file.write_all_at(b"changed", length - 7).and_then(|()| file.set_modified(modified)).unwrap(),
            }
            let outcome = download.finish().map(|response| response.body == vec![0; length as usize - 1]);
            assert_eq!(
                outcome.ok(),
                (!change.starts_with("rewrite")).then_some(true),
                "{protocol:?} {length} {change}"
            );
            _ = fs::remove_file(path);
        }
    }
}

#[test]
fn a_popular_large_file_moves_into_memory_and_stays_fresh() {
    let server = Setup::new().with("process.workers", 1).start();
    let worker = server.workers()[0];
    let bytes = noise(1, 6 << 20);
    let before = worker.kib("RssAnon");
    let mut connection = server.connect(H1);
    server.put("popular", &bytes);
    wait_until("the body to be cached", || {
        connection.get("/popular").body == bytes && worker.kib("RssAnon") > before + 6 * 1024
    });
    server.put("popular", noise(2, 6 << 20));
    let_a_millisecond_pass();
    assert!(connection.get("/popular").body == noise(2, 6 << 20));
}

#[test]
fn one_look_at_a_directory_hides_no_sidecar_that_is_there_or_comes_later() {
    let server = Setup::new().with("process.workers", 1).start();
    let kinds = ["plain", "with.br", "with.gz", "later"];
    for folder in kinds {
        (0..3).for_each(|number| drop(server.put(&format!("{folder}/{number}.txt"), "plain")));
    }
    server.put("with.br/2.txt.br", "coded");
    server.put("with.gz/2.txt.gz", b"\x1f\x8b");
    // Only a directory that has been still this long is looked at as a whole.
    std::thread::sleep(Duration::from_millis(2100));
    let coding = |folder, number| {
        let request = Request::get(&format!("/{folder}/{number}.txt")).with("accept-encoding", "br, gzip");
        server.get(H2, request).header("content-encoding")
    };
    assert_eq!(kinds.map(|folder| coding(folder, 0)), [""; 4]);
    server.put("later/2.txt.br", "coded");
    assert_eq!(kinds.map(|folder| coding(folder, 2)), ["", "br", "gzip", "br"]);
}
