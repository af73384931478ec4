//! RFC 9218, and responses that must not hold each other up. Everything is counted in bytes.

use std::collections::BTreeMap;

use h3::error::Code;
use taberna_tests::client::raw_h2::{self, RawH2, StreamOutcome};
use taberna_tests::client::raw_h3::{self, RawH3};
use taberna_tests::client::{block_on, race};
use taberna_tests::link::{FAR, Link, NEAR, Shape};
use taberna_tests::*;

use self::race::Entry;

const LARGE: u64 = 1 << 30;
const NO_RFC7540_PRIORITIES: u16 = 9;
const RESERVED_BIT: u32 = 1 << 31;

fn site() -> Setup {
    let setup = Setup::new().with("process.workers", 1);
    setup.put_sparse("large", LARGE);
    setup.put("picture", noise(1, 200_000));
    setup.put("script", noise(2, 20_000));
    setup
}

/// Over 20 Mbit/s and 30 ms.
fn far_away() -> (Server, Target, Link) {
    link::isolate();
    let server = site().with("listen", format!("['{NEAR}:443']")).start();
    (server, Target::new((FAR, 443).into(), "localhost"), Link::new(Shape::new(20.0, 30, 0.0), 0))
}

/// `/bundle` is the longest body that keeps its urgency to its end. It has been hashed, so no request waits for that.
fn far_away_with_bundle() -> (Server, Target, Link) {
    let (server, target, link) = far_away();
    server.put("bundle", noise(3, 2 << 20));
    server.await_settled("bundle");
    server.get(H2, Request::new("HEAD", "/bundle"));
    (server, target, link)
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_a_small_file_passes_a_download_at_any_priorities() {
    let (_server, target, _link) = far_away();
    // Chromium's for a clicked link and a picture; two users behind a proxy; and the worst case.
    for (download, small) in [("u=0, i", "u=2, i"), ("u=3", "u=3"), ("u=0", "u=7")] {
        let entries = [Entry::new("/large", download), Entry::new("/picture", small).awaited_after(1_500_000)];
        for protocol in [H2, H3] {
            let outcomes = race::run(&target, protocol, &entries, 0, WAIT_TIMEOUT).unwrap();
            // The link and its queue hold nearly 600 kB.
            let is_soon = outcomes[1].finished.is_some_and(|(_, bytes_of_others)| bytes_of_others < 700_000);
            assert!(is_soon, "{protocol:?}, {download} and {small}: {outcomes:?}");
        }
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_a_run_of_urgent_bodies_starves_no_other() {
    let (_server, target, _link) = far_away_with_bundle();
    let mut entries = vec![Entry::new("/bundle", "u=0"); 3];
    entries.push(Entry::new("/script", "u=7").awaited_after(0));
    for protocol in [H2, H3] {
        let outcomes = race::run(&target, protocol, &entries, 0, WAIT_TIMEOUT).unwrap();
        assert!(outcomes[3].finished.unwrap().1 < 1_500_000, "{protocol:?}: {outcomes:?}");
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_downloads_share_evenly_at_any_priorities() {
    let (_server, target, _link) = far_away();
    let entries = ["u=0", "u=0", "u=7, i"].map(|priority| Entry::new("/large", priority));
    for protocol in [H2, H3] {
        let outcomes = race::run(&target, protocol, &entries, 4_000_000, WAIT_TIMEOUT).unwrap();
        assert!(outcomes.iter().all(|outcome| outcome.bytes > 1_000_000), "{protocol:?}: {outcomes:?}");
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_downloads_share_a_slow_link_evenly_and_small_files_get_through() {
    let (_server, target, _link) = far_away();
    let mut entries = vec![Entry::new("/large", ""); 4];
    entries.extend(vec![Entry::new("/script", "").awaited_after(2_000_000); 6]);
    for protocol in [H2, H3] {
        let outcomes = race::run(&target, protocol, &entries, 5_000_000, WAIT_TIMEOUT).unwrap();
        let shares = || outcomes[..4].iter().map(|outcome| outcome.bytes);
        assert!(shares().min().unwrap() * 6 > shares().max().unwrap() * 5, "{protocol:?}: {outcomes:?}");
        assert!(outcomes[4..].iter().all(|small| small.finished.unwrap().1 < 900_000), "{protocol:?}: {outcomes:?}");
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_a_script_overtakes_the_pictures_on_a_slow_link() {
    let (_server, target, _link) = far_away();
    let mut entries = vec![Entry::new("/picture", "u=4, i"); 12];
    entries.push(Entry::new("/script", "u=1").awaited_after(0));
    for protocol in [H2, H3] {
        let outcomes = race::run(&target, protocol, &entries, 0, WAIT_TIMEOUT).unwrap();
        assert!(outcomes[12].finished.unwrap().1 < 250_000, "{protocol:?}: {outcomes:?}");
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_equals_that_are_not_incremental_come_one_by_one_and_every_head_comes_at_once() {
    let (_server, target, _link) = far_away_with_bundle();
    let entries = ["u=2", "u=2", "u=7"].map(|priority| Entry::new("/bundle", priority));
    for protocol in [H2, H3] {
        let outcomes = race::run(&target, protocol, &entries, 1_900_000, WAIT_TIMEOUT).unwrap();
        assert!(outcomes[1].bytes + outcomes[2].bytes < 300_000, "{protocol:?}: {outcomes:?}");
        // Only HTTP/3's count includes the head.
        assert!(protocol == H2 || outcomes[2].bytes > 0);
    }
}

fn request_h2(stream: u32, priority: &str) -> Vec<u8> {
    request_h2_for("/large", stream, priority)
}

fn request_h2_for(path: &str, stream: u32, priority: &str) -> Vec<u8> {
    let fields = [raw_h2::request_fields(path), vec![("priority", priority)]].concat();
    raw_h2::frame(raw_h2::HEADERS, raw_h2::END_BOTH, stream, &raw_h2::header_block(&fields))
}

fn update_h2(stream: u32, priority: &str) -> Vec<u8> {
    raw_h2::frame(0x10, 0, 0, &[&stream.to_be_bytes(), priority.as_bytes()].concat())
}

/// Reads `total` bytes of bodies, keeping the connection's window open, and says which stream got most of them. Those
/// that are overdue may have had a seventh.
fn favourite(client: &mut RawH2, total: usize) -> u32 {
    let mut shares = BTreeMap::new();
    while shares.values().sum::<usize>() < total {
        let frame = client.receive().unwrap();
        if frame.kind == raw_h2::DATA {
            *shares.entry(frame.stream).or_default() += frame.payload.len();
            client
                .send(&raw_h2::frame(raw_h2::WINDOW_UPDATE, 0, 0, &(frame.payload.len() as u32).to_be_bytes()))
                .unwrap();
        }
    }
    *shares.iter().find(|(_, share)| **share > total * 3 / 4).unwrap_or_else(|| panic!("{shares:?}")).0
}

#[test]
fn an_update_reorders_http_2_before_or_after_its_request_even_through_a_narrow_window() {
    let server = site().start();
    // In memory, so that no wait for the disk lets another go first.
    server.put("large", noise(3, 1 << 20));
    server.get(H2, "/large");
    let mut client = RawH2::connect(&server.target(), &raw_h2::setting(4, 1 << 30));
    client
        .send(&[update_h2(3, "u=0"), request_h2(1, "u=2"), request_h2(3, "u=5"), request_h2(5, "u=6")].concat())
        .unwrap();
    // Whichever is ready first may use the window up.
    let mut heads = 0;
    while heads < 3 {
        heads += usize::from(client.receive().unwrap().kind == raw_h2::HEADERS);
    }
    client.send(&raw_h2::frame(raw_h2::WINDOW_UPDATE, 0, 0, &20_000_u32.to_be_bytes())).unwrap();
    assert_eq!(favourite(&mut client, 900_000), 3);
    client.send(&[update_h2(3, "u=7"), update_h2(RESERVED_BIT | 5, "u=1")].concat()).unwrap();
    assert_eq!(favourite(&mut client, 900_000), 5);
    let as_chromium = |stream, weight| raw_h2::frame(raw_h2::PRIORITY, 0, stream, &[0x80, 0, 0, 0, weight]);
    client.send(&[as_chromium(5, 109), as_chromium(1, 219)].concat()).unwrap();
    assert_eq!(favourite(&mut client, 700_000), 1);

    for bad in [
        update_h2(0, "u=1"),
        update_h2(2, "u=1"),
        raw_h2::frame(0x10, 0, 1, b"\0\0\0\x01"),
        raw_h2::frame(0x10, 0, 0, b""),
        raw_h2::frame(raw_h2::SETTINGS, 0, 0, &raw_h2::setting(NO_RFC7540_PRIORITIES, 2)),
        (0..251).flat_map(|index| update_h2(2 * index + 1, "u=1")).collect(),
        [request_h2(1, "u=1"), (1..251).flat_map(|index| update_h2(2 * index + 1, "u=1")).collect()].concat(),
    ] {
        let mut client = RawH2::connect(&server.target(), &[]);
        client.send(&bad).unwrap();
        assert_eq!(client.await_outcome(1001), StreamOutcome::GoAway(1));
    }
    let mut client = RawH2::connect(&server.target(), &[]);
    client.send(&(0..250).flat_map(|index| update_h2(2 * index + 1, "u=1")).collect::<Vec<u8>>()).unwrap();
    client.send(&request_h2(1, "u=1")).unwrap();
    assert_eq!(client.await_outcome(1), StreamOutcome::Status(200));
}

#[test]
fn a_client_that_disowns_rfc_7540_has_its_priority_frames_ignored() {
    let server = site().start();
    server.put("large", noise(3, 1 << 20));
    server.await_settled("large");
    server.get(H2, "/large");
    let settings = [raw_h2::setting(4, 1 << 30), raw_h2::setting(NO_RFC7540_PRIORITIES, 1)].concat();
    let mut client = RawH2::connect(&server.target(), &settings);
    client.send(&[request_h2(1, "u=2"), request_h2(3, "u=5")].concat()).unwrap();
    assert_eq!(client.await_outcome(3), StreamOutcome::Status(200));
    client.send(&raw_h2::frame(raw_h2::PRIORITY, 0, 3, &[0x80, 0, 0, 0, 255])).unwrap();
    client.send(&raw_h2::frame(raw_h2::WINDOW_UPDATE, 0, 0, &20_000_u32.to_be_bytes())).unwrap();
    assert_eq!(favourite(&mut client, 900_000), 1);
}

#[test]
fn a_narrow_connection_window_starves_no_body() {
    let server = site().start();
    server.put("bundle", noise(3, 2_000_000));
    server.await_settled("bundle");
    server.get(H2, Request::new("HEAD", "/bundle"));
    let mut client = RawH2::connect(&server.target(), &raw_h2::setting(4, 1 << 30));
    let bundles = (1..4).flat_map(|index| request_h2_for("/bundle", 2 * index + 1, "u=0"));
    client.send(&request_h2_for("/picture", 1, "u=7").into_iter().chain(bundles).collect::<Vec<u8>>()).unwrap();
    let mut of_picture = 0;
    let mut total = 0;
    let mut granted = 0;
    while of_picture < 100_000 {
        let frame = client.receive().unwrap();
        if frame.kind == raw_h2::DATA {
            total += frame.payload.len();
            of_picture += if frame.stream == 1 { frame.payload.len() } else { 0 };
        }
        if total - granted >= 32_768 {
            client.send(&raw_h2::frame(raw_h2::WINDOW_UPDATE, 0, 0, &32_768_u32.to_be_bytes())).unwrap();
            granted += 32_768;
        }
    }
    assert!(total < 3_000_000, "{total}");
}

#[test]
fn chunks_that_are_stuck_behind_a_narrowed_window_hold_up_no_other_stream() {
    let server = site().start();
    let mut client = RawH2::connect(&server.target(), &raw_h2::setting(4, 1 << 30));
    client.send(&raw_h2::frame(raw_h2::WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes())).unwrap();
    client.send(&[1, 3, 5].map(|stream| request_h2(stream, "i")).concat()).unwrap();
    assert_eq!(client.await_outcome(5), StreamOutcome::Status(200));
    server.workers()[0].await_idle();
    client.send(&raw_h2::frame(raw_h2::SETTINGS, 0, 0, &raw_h2::setting(4, 65_535))).unwrap();
    client.send(&request_h2_for("/script", 7, "u=0")).unwrap();
    let mut received = 0;
    while received < 20_000 {
        let frame = client.receive().unwrap();
        received += if frame.kind == raw_h2::DATA && frame.stream == 7 { frame.payload.len() } else { 0 };
    }
}

async fn request_h3(client: &RawH3, path: &str, priority: &str) -> quinn::RecvStream {
    let (mut send, receive) = client.connection.open_bi().await.unwrap();
    let fields = [raw_h2::request_fields(path), vec![("priority", priority)]].concat();
    send.write_all(&raw_h3::headers(&fields)).await.unwrap();
    receive
}

/// Reads both until they have brought `total` bytes.
async fn shares(first: &mut quinn::RecvStream, second: &mut quinn::RecvStream, total: usize) -> [usize; 2] {
    let mut shares = [0; 2];
    while shares[0] + shares[1] < total {
        let (which, chunk) = tokio::select! {
            chunk = first.read_chunk(usize::MAX, true) => (0, chunk),
            chunk = second.read_chunk(usize::MAX, true) => (1, chunk),
        };
        shares[which] += chunk.unwrap().unwrap().bytes.len();
    }
    shares
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_an_update_reorders_http_3() {
    let (_server, target, _link) = far_away_with_bundle();
    let mut client = RawH3::connect(&target);
    block_on(async {
        let mut first = request_h3(&client, "/bundle", "u=2").await;
        let mut second = request_h3(&client, "/bundle", "u=5").await;
        assert!(shares(&mut first, &mut second, 1_000_000).await[0] > 800_000);
        client.control.write_all(&raw_h3::frame(0xf0700, b"\x04u=0")).await.unwrap();
        assert!(shares(&mut first, &mut second, 2_100_000).await[1] > 1_400_000);
    });
}

#[test]
fn an_urgent_stream_that_is_not_read_holds_up_no_other() {
    let server = site().start();
    let mut client = RawH2::connect(&server.target(), &raw_h2::setting(4, 100_000));
    let widen = raw_h2::frame(raw_h2::WINDOW_UPDATE, 0, 3, &(1_u32 << 30).to_be_bytes());
    client.send(&[request_h2(1, "u=0"), request_h2(3, "u=7"), widen].concat()).unwrap();
    assert_eq!(favourite(&mut client, 4_000_000), 3);

    let client = RawH3::connect(&server.target());
    block_on(async {
        let _unread = request_h3(&client, "/large", "u=0").await;
        let mut read = request_h3(&client, "/large", "u=7").await;
        read.read_exact(&mut vec![0; 8_000_000]).await.unwrap();
    });
}

#[test]
fn cancelling_a_stalled_http_3_response_beside_a_download_resets_and_logs_it() {
    let server = site().start();
    let client = RawH3::connect(&server.target());
    block_on(async {
        let mut download = request_h3(&client, "/large", "i").await;
        for seeks in 1..=5 {
            let mut abandoned = request_h3(&client, "/large", "i").await;
            download.read_exact(&mut vec![0; 4_000_000]).await.unwrap();
            abandoned.stop(quinn::VarInt::from_u64(Code::H3_REQUEST_CANCELLED.value()).unwrap()).unwrap();
            while client.connection.stats().frame_rx.reset_stream < seeks {
                download.read_exact(&mut vec![0; 10_000]).await.unwrap();
            }
        }
    });
    assert!(server.access_log("access.log", 5).iter().all(|line| line["bytes"].as_u64() < Some(LARGE)));
}
