//! `/metrics` and `/healthz`.

use nix::sys::signal::Signal;
use taberna_tests::*;

fn server() -> Server {
    Setup::new().with("metrics.enabled", true).with("metrics.listen", "['127.0.0.1:0']").start()
}

#[test]
fn counters_go_by_configured_names_and_survive_reloads_upgrades_and_crashes() {
    let mut server = server();
    server.expects_child_crashes = true;
    let labels =
        |protocol: &str, class: &str| format!("{{vhost=\"localhost\",protocol=\"{protocol}\",status=\"{class}\"}}");
    for (round, command) in [(1.0, "reload"), (2.0, "upgrade"), (3.0, "status")] {
        for mut connection in server.connections() {
            connection.get(Request::get("/").host("a.test"));
            connection.get("/evil");
            connection.get(Request::get("/").host("evil.test"));
        }
        server.set("idle_timeout", format!("'{round}h'"));
        server.run_command(command);
        for series in
            ["h1", "h2", "h3"].into_iter().flat_map(|protocol| [labels(protocol, "2xx"), labels(protocol, "4xx")])
        {
            wait_until(&series, || server.metric(&format!("taberna_requests_total{series}")) == round);
        }
    }
    server.workers()[0].signal(Signal::SIGKILL);
    server.await_log("a child died", 1);
    let held = server.connections();
    for (series, value) in [
        (format!("taberna_response_bytes_total{}", labels("h2", "2xx")), 39.0),
        (format!("taberna_request_duration_seconds_count{}", labels("h3", "2xx")), 3.0),
        ("taberna_requests_total{vhost=\"\",protocol=\"h1\",status=\"4xx\"}".into(), 3.0),
        ("taberna_handshakes_total{transport=\"tcp\",result=\"ok\"}".into(), 8.0),
        ("taberna_connections{transport=\"tcp\"}".into(), 2.0),
        ("taberna_connections{transport=\"quic\"}".into(), 1.0),
        ("taberna_worker_restarts_total".into(), 1.0),
        ("taberna_reloads_total{result=\"ok\"}".into(), 2.0),
        ("taberna_certificate_expiry_timestamp_seconds{vhost=\"localhost\"}".into(), 4_070_908_800.0),
    ] {
        wait_until(&series, || server.metric(&series) == value);
    }
    drop(held);
    assert_eq!(server.metric("taberna_cache_hits_total") + server.metric("taberna_cache_misses_total"), 9.0);
    let page = Target::new(server.listener("metrics"), "x").plain().get("/metrics").text();
    assert!(
        !page.contains("evil") && page.lines().all(|line| line.starts_with("# ") || line.starts_with("taberna_")),
        "{page}"
    );
}

#[test]
fn healthz_says_whether_any_worker_serves() {
    let mut server = server();
    server.expects_child_crashes = true;
    let endpoint = Target::new(server.listener("metrics"), "x");
    let status = |path: &str| endpoint.plain().get(path).status;
    assert_eq!([status("/healthz"), status("/"), status("/index.html")], [200, 404, 404]);
    std::fs::rename(server.path("www"), server.path("away")).unwrap();
    server.workers().into_iter().for_each(|worker| worker.signal(Signal::SIGKILL));
    wait_until("bad health", || status("/healthz") == 503);
    std::fs::rename(server.path("away"), server.path("www")).unwrap();
    wait_until("good health", || status("/healthz") == 200);
}
