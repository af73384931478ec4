//! nginx and HAProxy in front, over the plain and the Unix listener, and goaccess on the log.

use std::os::unix::net::UnixStream;

use taberna_tests::tools::{Background, external, succeed};
use taberna_tests::*;

/// The address of the client, which the proxies learn from a PROXY line, as they listen on Unix sockets.
const CLIENT: &str = "198.51.100.7";

fn start_nginx(server: &Server) -> Background {
    let front = |name: &str, upstream: String| {
        format!(
            "server {{ listen unix:{} proxy_protocol; set_real_ip_from unix:; real_ip_header proxy_protocol;
             location / {{ proxy_pass {upstream}; proxy_http_version 1.1; proxy_set_header Host $host;
             proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; }} }}\n",
            server.path(name).display()
        )
    };
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path .;")).concat();
    let configuration = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {temporary}\n{}{} }}",
        front("nginx-plain", format!("http://{}", server.listener("http"))),
        front("nginx-unix", format!("http://unix:{}", server.path("http.sock").display())),
    );
    let mut nginx = external("nginx-stable");
    nginx.args(["-e", "stderr", "-p"]).arg(server.path("")).arg("-c").arg(server.write("nginx.conf", configuration));
    Background(nginx.spawn().unwrap())
}

fn start_haproxy(server: &Server) -> Background {
    let front = |name: &str, upstream: String| {
        format!("listen {name}\n bind {} accept-proxy\n server a {upstream}\n", server.path(name).display())
    };
    let configuration = format!(
        "global\n maxconn 100\ndefaults\n mode http\n option forwardfor\n timeout client 1m\n timeout server 1m\n timeout connect 1m\n{}{}",
        front("haproxy-plain", server.listener("http").to_string()),
        front("haproxy-unix", server.path("http.sock").display().to_string()),
    );
    Background(external("haproxy").args(["-db", "-f"]).arg(server.write("haproxy.cfg", configuration)).spawn().unwrap())
}

#[test]
#[ignore = "needs nginx, haproxy and goaccess; run tests/run"]
fn a_page_with_hints_comes_through_each_proxy_and_goaccess_sees_the_true_client() {
    let setup = Setup::new().with_proxy_listeners().with("listen", "[]").with("trusted_proxies", "['127.0.0.1']");
    let mut setup = setup.with("access_log_format", "'combined'");
    setup.add_site("closed.test", "allow = ['192.0.2.1']");
    setup.put("index.html.hints", "</a.css>; rel=preload; as=style");
    let mut server = setup.start();
    let _proxies = [start_nginx(&server), start_haproxy(&server)];
    for front in ["nginx-plain", "nginx-unix", "haproxy-plain", "haproxy-unix"] {
        let mut stream = wait_for("the proxy", || UnixStream::connect(server.path(front)).ok());
        std::io::Write::write_all(&mut stream, format!("PROXY TCP4 {CLIENT} 192.0.2.9 1000 80\r\n").as_bytes())
            .unwrap();
        let mut connection = Connection::plain(stream, "localhost");
        let page = connection.get(Request::get("/").with("referer", "https://r.test/").with("user-agent", "a \"b\""));
        assert_eq!((page.status, &*page.text(), page.early_hints.len()), (200, "<h1>home</h1>", 0), "{front}");
        let forged = Request::get("/").host("closed.test").with("forwarded", "for=192.0.2.1");
        let status = connection.get(forged.with("x-forwarded-for", "192.0.2.1")).status;
        assert_eq!(status, 403, "{front}");
    }
    server.stop();

    let mut goaccess = external("goaccess");
    let report =
        succeed(goaccess.arg(server.path("access.log")).args(["--log-format=COMBINED", "--no-progress", "-o", "json"]));
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert_eq!([&report["general"]["valid_requests"], &report["general"]["failed_requests"]], [8, 0]);
    let hits = |panel: &str, name: &str| {
        let row = report[panel]["data"].as_array().unwrap().iter().find(|row| row["data"] == name);
        row.map(|row| row["hits"]["count"].clone())
    };
    assert_eq!([hits("hosts", CLIENT).unwrap(), hits("referring_sites", "r.test").unwrap()], [4, 4]);
}
