//! The access log and the error log.

use std::io::Read;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal;
use serde_json::json;
use taberna_tests::client::{h1, raw_h2, raw_h3};
use taberna_tests::load::Load;
use taberna_tests::*;

#[test]
fn each_request_is_one_json_line_whatever_the_client_sent() {
    let server = Setup::new().start();
    for (index, (protocol, name)) in [(H1, "HTTP/1.1"), (H2, "HTTP/2.0"), (H3, "HTTP/3.0")].into_iter().enumerate() {
        server.get(
            protocol,
            Request::get("/?q=%22").with("referer", "https://a.test/").with("user-agent", "a \"b\" \\ é"),
        );
        let mut line = server.access_log("access.log", index + 1).remove(index);
        let mut take = |key| line.as_object_mut().unwrap().remove(key).unwrap();
        assert!(take("duration").is_u64() && take("time").as_str().unwrap().ends_with('Z'));
        take("remote").as_str().unwrap().parse::<std::net::SocketAddr>().unwrap();
        let expected = json!({
            "level": "INFO", "msg": "request", "proto": name, "method": "GET", "uri": "/?q=%22", "status": 200,
            "bytes": 13, "ua": "a \"b\" \\ é", "host": "localhost", "referer": "https://a.test/",
        });
        assert_eq!(line, expected);
    }
    let mut client = h1::Client::new(server.target().tls_stream("").unwrap());
    client.write(b"GET / HTTP/1.1\r\nHost: localhost\r\nUser-Agent: \xff\xfe\t\"\r\n\r\n").unwrap();
    assert_eq!(server.access_log("access.log", 4)[3]["ua"], "\u{fffd}\u{fffd}\t\"");
    assert_eq!(server.path("access.log").metadata().unwrap().mode() & 0o777, 0o640);
}

#[test]
fn an_aborted_download_is_logged_with_the_bytes_that_were_sent() {
    let server = Setup::new().start();
    server.put_sparse("huge", 1 << 30);
    for mut connection in server.connections() {
        connection.begin("/huge").unwrap().read(1).unwrap();
    }
    for line in server.access_log("access.log", 3) {
        assert!((1..1 << 26).contains(&line["bytes"].as_u64().unwrap()), "{line}");
    }
}

#[test]
fn rotation_under_load_loses_no_line_and_exit_flushes_the_last() {
    let mut server = Setup::new().with("error_log", "'error.log'").start();
    let load = Load::start(server.target(), "<h1>home</h1>");
    for round in 1..=3 {
        std::fs::rename(server.path("access.log"), server.path(&format!("access.log.{round}"))).unwrap();
        server.signal(if round == 2 { Signal::SIGHUP } else { Signal::SIGUSR1 });
        server.access_log("access.log", 1);
    }
    let answered = load.finish().answered;
    std::fs::rename(server.path("error.log"), server.path("error.log.1")).unwrap();
    server.signal(Signal::SIGUSR1);
    server.await_log("reopened logs", 1);
    server.stop();
    assert_eq!(
        ["", ".1", ".2", ".3"]
            .map(|suffix| server.access_log(&format!("access.log{suffix}"), 1).len())
            .iter()
            .sum::<usize>(),
        answered
    );
    assert!(
        server.read("stderr").is_empty()
            && server.read("error.log.1").lines().all(|line| line.starts_with("time=") && line.contains(" level="))
    );
}

#[test]
fn lines_from_several_workers_into_one_pipe_stay_whole() {
    let setup = Setup::new().with("access_log", "'pipe'").with("process.workers", 4);
    let path = setup.path("pipe");
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let keeper = std::fs::File::options().read(true).write(true).open(&path).unwrap();
    let mut pipe = std::fs::File::open(&path).unwrap();
    let reader = std::thread::spawn(move || {
        let mut text = String::new();
        pipe.read_to_string(&mut text).map(|_| text)
    });
    let mut server = setup.start();
    drop(keeper);
    std::thread::scope(|scope| {
        for _ in 0..8 {
            let mut connection = server.connect(H1);
            scope.spawn(move || (0..100).for_each(|n| drop(connection.get(format!("/?{}", "x".repeat(n * 80))))));
        }
    });
    server.stop();
    let text = reader.join().unwrap().unwrap();
    assert_eq!(text.lines().filter(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()).count(), 800);
}

#[test]
fn a_vhost_can_have_its_own_log_or_none() {
    let mut setup = Setup::new();
    setup.add_site("own.test", "access_log = 'own.log'");
    setup.add_site("quiet.test", "access_log = 'off'");
    let mut server = setup.start();
    ["localhost", "own.test", "quiet.test"]
        .into_iter()
        .for_each(|name| drop(server.target_for(name).home_page(H2).unwrap()));
    server.stop();
    let hosts = |file| server.access_log(file, 1).iter().map(|line| line["host"].clone()).collect::<Vec<_>>();
    assert_eq!([hosts("access.log"), hosts("own.log")], [["localhost"], ["own.test"]]);
}

#[test]
fn a_client_cannot_flood_the_error_log() {
    let mut server = Setup::new().start();
    let mut connection = server.connect(H2);
    for number in 0..300 {
        server.put(&format!("{number}"), "x");
        server.put(&format!("{number}.gz"), "not gzip");
        connection.get(format!("/{number}"));
        drop(Target { preamble: noise(number, 200), ..server.target() }.tcp());
    }
    server.stop();
    assert!((10..70).contains(&server.error_log().lines().count()), "{}", server.error_log());
}

#[test]
fn a_stalled_pipe_does_not_silence_the_other_logs() {
    let mut setup = Setup::new().with("process.workers", 1);
    setup.add_site("piped.test", "access_log = 'pipe'");
    nix::unistd::mkfifo(&setup.path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let _never_read = std::fs::File::options().read(true).write(true).open(setup.path("pipe")).unwrap();
    let mut server = setup.start();
    let mut piped = server.target_for("piped.test").connect(H1).unwrap();
    (0..200).for_each(|_| drop(piped.get(format!("/?{}", "x".repeat(2000)))));
    server.get(H1, "/");
    server.access_log("access.log", 1);
    server.stop();
    assert_contains(server.error_log(), "dropped access log lines");
}

#[test]
fn the_combined_format_is_nginxs_and_stdout_is_no_file() {
    let setup = Setup::new().with("access_log", "'stdout'").with("access_log_format", "'combined'");
    let setup = setup.with_proxy_listeners().with_vhost("password_file = 'users'");
    setup.write("users", password_line("ann b", "right", 4));
    let server = setup.start();
    for (index, (protocol, name)) in [(H1, "HTTP/1.1"), (H2, "HTTP/2.0"), (H3, "HTTP/3.0")].into_iter().enumerate() {
        let request = Request::get("/?a=b").login("ann b", "right").with("referer", "https://r.test/\"é");
        server.get(protocol, request.with("user-agent", "a\\b c"));
        let line = wait_for("the line", || server.read("stdout").lines().nth(index).map(str::to_owned));
        let (who, rest) = line.split_once(" [").unwrap();
        let (time, rest) = rest.split_once("] ").unwrap();
        assert_eq!(who, r"127.0.0.1 - ann\x20b");
        let shape: String = time.chars().map(|c| if c.is_ascii_alphanumeric() { '_' } else { c }).collect();
        assert_eq!(shape, "__/___/____:__:__:__ +____");
        assert_eq!(rest, format!(r#""GET /?a=b {name}" 200 13 "https://r.test/\x22\xC3\xA9" "a\x5Cb c""#));
    }
    let [_, mut unix] = server.proxy_connections();
    unix.get(Request::get("/").login("mallory", "wrong"));
    let line = wait_for("the line", || server.read("stdout").lines().nth(3).map(str::to_owned));
    assert!(line.starts_with("unix: - - [") && line.ends_with(r#""GET / HTTP/1.1" 401 17 "-" "-""#), "{line}");
}

#[test]
fn every_log_can_go_to_standard_output_and_only_a_path_names_a_file() {
    let mut setup = Setup::new().with("access_log", "'./stdout'").with("error_log", "'stdout'");
    setup.add_site("b.test", "access_log = 'stdout'");
    // The harness keeps standard output in a file of that very name.
    let mut command = std::process::Command::new("sh");
    setup.save();
    command.args(["-c", "exec \"$0\" >>stderr 2>/dev/null"]).arg(&setup.program).current_dir(setup.path(""));
    let server = setup.launch(command);
    server.get(H2, "/to-the-file");
    server.target_for("b.test").fetch(H2, "/to-the-stream".into()).unwrap();
    assert_eq!(server.access_log("stdout", 1)[0]["uri"], "/to-the-file");
    server.await_log("/to-the-stream", 1);
    assert!(!server.read("stdout").contains("/to-the-stream") && !server.error_log().contains("/to-the-file"));
}

#[test]
fn a_target_that_the_libraries_refuse_is_logged() {
    let server = Setup::new().start();
    let target = r#"/?a=["x"]"#;
    assert_eq!(server.get(H1, target).status, 400);
    let line = server.access_log("access.log", 1).remove(0);
    assert_eq!([&line["method"], &line["uri"], &line["status"]], [&json!("GET"), &json!(target), &json!(400)]);

    let fields = raw_h2::request_fields(target);
    let mut client = raw_h2::RawH2::connect(&server.target(), &[]);
    client.send(&raw_h2::frame(raw_h2::HEADERS, raw_h2::END_BOTH, 1, &raw_h2::header_block(&fields))).unwrap();
    assert_eq!(client.await_outcome(1), raw_h2::StreamOutcome::Reset(1));
    server.access_log("access.log", 2);
    raw_h3::RawH3::connect(&server.target()).exchange(&raw_h3::headers(&fields), true);
    let lines = server.access_log("access.log", 3);
    let logged: Vec<_> = lines[1..].iter().map(|line| (line["proto"].as_str(), line["status"].as_u64())).collect();
    assert_eq!(logged, [(Some("HTTP/2.0"), Some(400)), (Some("HTTP/3.0"), Some(400))]);
}
