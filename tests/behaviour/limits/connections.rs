//! The caps on connections, and running out of descriptors.

use std::time::Duration;

use taberna_tests::*;

#[test]
fn at_the_cap_the_longest_idle_connection_makes_room() {
    for newcomer in ALL {
        let server = Setup::new().with("max_connections", 3).with("process.workers", 1).start();
        let mut idle = [H2, H3, H1].map(|protocol| server.connect(protocol));
        idle.iter_mut().for_each(|connection| drop(connection.get("/")));
        let _admitted = server.connect(newcomer);
        idle[0].await_close();
        assert!(idle[1..].iter_mut().all(|connection| connection.get("/").status == 200), "{newcomer:?}");
    }
}

#[test]
fn the_cap_spans_all_workers_and_spares_connections_in_use() {
    let server = Setup::new().with("max_connections", 3).with("process.workers", 3).start();
    server.put_sparse("huge", 1 << 30);
    let mut busy = server.connections();
    let mut downloads: Vec<_> = busy.iter_mut().map(|connection| connection.begin("/huge").unwrap()).collect();
    assert_contains(format!("{:#}", server.target().connect(H3).err().unwrap()), "refused");

    let target = server.target();
    let waiting = std::thread::spawn(move || target.home_page(H1));
    downloads.iter_mut().for_each(|download| download.read(8 << 20).unwrap());
    assert!(!waiting.is_finished());
    drop(downloads);
    drop(busy);
    waiting.join().unwrap().unwrap();
}

#[test]
fn one_address_is_capped_across_workers_and_protocols() {
    let server = Setup::new().with("max_connections_per_ip", 3).start();
    let mut held = server.connections();
    held.iter_mut().for_each(|connection| drop(connection.get("/")));
    for protocol in ALL {
        assert!(server.target().home_page(protocol).is_err(), "{protocol:?}");
        server.target().with_source_address(&format!("127.0.2.{}", protocol as u8 + 1)).home_page(protocol).unwrap();
    }
    held.pop();
    wait_until("the place to be free", || server.target().home_page(H1).is_ok());
}

fn with_descriptor_limit(setup: Setup, flags: &str) -> Server {
    setup.save();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &format!("ulimit {flags} && exec \"$0\"")]).arg(tools::binary()).current_dir(setup.path(""));
    setup.launch(shell)
}

#[test]
fn the_descriptor_limit_is_raised() {
    let server = with_descriptor_limit(Setup::new(), "-S -n 64");
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", server.workers()[0].0)).unwrap();
    let columns: Vec<&str> =
        limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap().split_whitespace().collect();
    assert!(columns[0] == columns[1] && columns[0] != "64", "{columns:?}");
}

#[test]
fn running_out_of_descriptors_neither_spins_nor_crashes() {
    let setup = Setup::new().with("process.workers", 1).with("max_connections", -1).with("read_header_timeout", "'1h'");
    let server = with_descriptor_limit(setup, "-n 64");
    let worker = server.workers()[0];
    let mut established = server.connect(H3);
    let flood: Vec<_> = (0..200).map(|_| server.target().tcp().unwrap()).collect();
    wait_until("the descriptors to run out", || worker.descriptors().len() == 64);
    worker.await_idle();
    assert!([200, 503].contains(&established.send("/").map_or(503, |response| response.status)));
    assert!(worker.cpu_time() < Duration::from_secs(2));
    drop(flood);
    wait_until("service to resume", || server.target().home_page(H1).is_ok_and(|page| page == "<h1>home</h1>"));
}

#[test]
fn a_response_that_is_still_in_the_kernel_is_not_taken_for_an_idle_connection() {
    use taberna_tests::client::raw_h2::*;
    let server = Setup::new().with("max_connections", 1).with("process.workers", 1).start();
    server.put("medium", noise(1, 200_000));
    let mut slow = RawH2::connect(&server.target(), &setting(4, 1 << 20));
    socket2::SockRef::from(&slow.0.sock).set_recv_buffer_size(16 * 1024).unwrap();
    let more_window = frame(WINDOW_UPDATE, 0, 0, &(1_u32 << 20).to_be_bytes());
    slow.send(&[more_window.clone(), frame(HEADERS, END_BOTH, 1, &header_block(&request_fields("/medium")))].concat())
        .unwrap();
    server.access_log("access.log", 1);
    assert_contains(format!("{:#}", server.target().connect(H3).err().unwrap()), "refused");
    slow.send(&more_window).unwrap();
    let frames = std::iter::repeat_with(|| slow.receive().unwrap())
        .take_while(|frame| frame.kind != HEADERS || frame.flags & END_STREAM == 0);
    assert_eq!(frames.filter(|frame| frame.kind == DATA).map(|frame| frame.payload.len()).sum::<usize>(), 200_000);
}
