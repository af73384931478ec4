//! Chromium. A 200 in the log does not show that it accepted a response, so each page's script reports what it saw.

use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use taberna_tests::pki::Identity;
use taberna_tests::process::Process;
use taberna_tests::tools::{Background, external, rust_docs, succeed};
use taberna_tests::*;

use crate::http::dictionaries::bundles;
use crate::http::encode;

const REPORT: &str = "const report = (...facts) => fetch('/report?' + facts.join());\n\
                      const timing = (name) => performance.getEntries().find((entry) => entry.name.includes(name));\n";

fn chromium(server: &Server, protocol: Protocol, name: &str, identity: &Identity) -> Command {
    let mut chromium = wary_chromium(server, protocol, name);
    chromium.arg(format!("--ignore-certificate-errors-spki-list={}", identity.key_hash()));
    chromium
}

/// It makes no exception for any certificate.
pub fn wary_chromium(server: &Server, protocol: Protocol, name: &str) -> Command {
    let mut chromium = external("chromium");
    chromium.args(["--headless", "--disable-gpu", "--no-proxy-server", "--no-first-run", "--disable-dev-shm-usage"]);
    chromium.args(["--disable-background-networking", "--disable-component-update", "--disable-sync"]);
    // It refuses to run as root with its own sandbox on.
    chromium.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", server.path(&format!("profile-{protocol:?}-{name}")).display()));
    chromium.args((protocol == H1).then_some("--disable-http2"));
    let address = if server.address.ip() == link::NEAR { link::FAR } else { Ipv4Addr::LOCALHOST };
    chromium.arg(format!("--host-resolver-rules=MAP {name} {address}, MAP * ~NOTFOUND"));
    chromium.arg(if protocol == H3 {
        format!("--origin-to-force-quic-on={name}:{}", server.address.port())
    } else {
        "--disable-quic".into()
    });
    chromium
}

/// Opens `path`, and returns what the page reports.
fn visit(server: &Server, protocol: Protocol, path: &str) -> String {
    let mut command = chromium(server, protocol, "localhost", &server.identity);
    command
        .args(["--remote-debugging-port=0", &server.url(path)])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .process_group(0);
    let browser = Background(command.spawn().unwrap());
    let proto = if protocol == H3 { "HTTP/3.0" } else { "HTTP/2.0" };
    let mut shown = 0;
    let report = wait_for("the page's report", || {
        let lines = server.access_log("access.log", 0);
        lines[std::mem::replace(&mut shown, lines.len())..].iter().for_each(|line| println!("{line}"));
        lines
            .iter()
            .filter(|line| line["proto"] == proto)
            .find_map(|line| Some(line["uri"].as_str()?.strip_prefix("/report?")?.to_owned()))
    });
    Process(-(browser.0.id() as i32)).signal(Signal::SIGKILL);
    report
}

#[test]
#[ignore = "needs chromium; run tests/run"]
fn the_rust_book_renders_over_http_3_and_its_scripts_run() {
    let setup = Setup::new().with("security.content_security_policy", "''");
    std::fs::remove_dir_all(setup.path("www")).unwrap();
    setup.link("www", rust_docs().join("book"));
    let server = setup.start();
    let mut browser = chromium(&server, H3, "localhost", &server.identity);
    let page = succeed(browser.args(["--dump-dom", &server.url("/ch01-02-hello-world.html")]));
    // Its scripts add the highlighting and the table of contents.
    assert!(page.contains("hljs-keyword") && page.contains("ch21-00-final-project-a-web-server.html"), "{page}");
    assert!(server.access_log("access.log", 10).iter().all(|line| line["proto"] == "HTTP/3.0"));
}

#[test]
#[ignore = "needs chromium; run tests/run"]
fn a_page_preloads_from_the_103_decodes_br_and_zstd_and_downloads_50_mb() {
    let server = Setup::new().with_vhost("cache_max_age = '1h'").start();
    // The 200 follows the 103 at once and has the link too, so the page's own request may be the first to leave. The
    // browser then has that stylesheet in memory, so each further try needs another.
    for number in 0..10 {
        let scripts = "<script src=/br.js></script><script src=/zstd.js></script><script src=/main.js></script>";
        server.put(&format!("{number}.html"), format!("<link rel=stylesheet href=/{number}/hinted.css>{scripts}"));
        server.put(&format!("{number}.html.hints"), format!("</{number}/hinted.css>; rel=preload; as=style"));
        server.put(&format!("{number}/hinted.css"), "body { color: teal }");
    }
    // Only the sidecars hold the right text.
    for (coding, suffix) in [("br", "br"), ("zstd", "zst")] {
        server.put(&format!("{coding}.js"), format!("const {coding} = 'plain'"));
        server.put(&format!("{coding}.js.{suffix}"), encode(coding, format!("const {coding} = 'decoded'").as_bytes()));
    }
    let large = noise(1, 50_000_000);
    server.put("large", &large);
    let script = "onload = async () => {\n\
        if (timing('hinted.css').initiatorType != 'early-hints') return location = +location.pathname[1] + 1 + '.html';\n\
        const hash = await crypto.subtle.digest('SHA-256', await (await fetch('/large')).arrayBuffer());\n\
        report(timing('hinted.css').initiatorType, br, zstd, btoa(String.fromCharCode(...new Uint8Array(hash))));\n}";
    server.put("main.js", format!("{REPORT}{script}"));
    for protocol in [H2, H3] {
        assert_eq!(
            visit(&server, protocol, "/0.html"),
            format!("early-hints,decoded,decoded,{}", hash_field(&large).trim_matches(':')),
            "{protocol:?}"
        );
    }
}

#[test]
#[ignore = "needs chromium; run tests/run"]
fn on_a_second_visit_the_new_bundle_arrives_as_a_delta_and_runs() {
    for coding in ["dcz", "dcb"] {
        let (server, (old, new)) = (Setup::new().start(), bundles());
        server.put("app.1.js", old);
        server.put("app.2.js", new);
        succeed(&mut server.taberna(&["delta", "www/app.1.js", "www/app.2.js", "--match", "/app.*.js"]));
        std::fs::remove_file(server.path(if coding == "dcz" { "www/app.2.js.dcb" } else { "www/app.2.js.dcz" }))
            .unwrap();
        server.put("index.html", "<script src=/app.1.js></script><script src=/leave.js></script>");
        server.put("leave.js", "setTimeout(() => location = '/second.html', 500)");
        server.put("second.html", "<body><script src=/second.js></script>");
        // The browser stores a dictionary in the background, so the visit may have to be made again.
        let script = "const script = document.body.appendChild(document.createElement('script'));\n\
            script.onload = () => timing('app.2.js').encodedBodySize > 1000 ? location.reload() : report(document.title.replaceAll(' ', '-'));\n\
            script.src = '/app.2.js?' + Math.random();";
        server.put("second.js", format!("{REPORT}{script}"));
        for protocol in [H2, H3] {
            assert_eq!(visit(&server, protocol, "/"), "bundle-2-ran", "{coding} {protocol:?}");
        }
    }
}

#[test]
#[ignore = "needs chromium; run tests/run"]
fn a_deep_link_of_a_single_page_app_survives_a_reload() {
    let server = Setup::new().with_vhost("fallback = '/index.html'").start();
    server.put("index.html", "<script src=/app.js></script>");
    let script = "if (location.pathname == '/') { history.pushState({}, '', '/users/7'); setTimeout(() => location.reload()); }\n\
                  else report(location.pathname, performance.getEntriesByType('navigation')[0].type);";
    server.put("app.js", format!("{REPORT}{script}"));
    assert_eq!(visit(&server, H3, "/"), "/users/7,reload");
}

#[test]
#[ignore = "needs root and chromium; run tests/run"]
fn as_root_a_page_does_not_wait_for_a_download_that_was_clicked() {
    const DOWNLOAD: u64 = 25_000_000;
    link::isolate();
    let _link = link::Link::new(link::Shape::new(8.0, 30, 0.0), 0);
    for (protocol, port) in [(H2, 443), (H3, 444)] {
        let server = Setup::new().with("listen", format!("['{}:{port}']", link::NEAR)).start();
        server.put_sparse("large.zip", DOWNLOAD);
        server.put("picture.svg", "<svg xmlns='http://www.w3.org/2000/svg'/>".to_owned() + &" ".repeat(200_000));
        server.put("index.html", "<a href=/large.zip>A download</a><script src=/click.js></script>");
        server.put("click.js", "document.links[0].click(); setTimeout(() => location = '/page.html', 2000)");
        server.put("page.html", "<img src=/picture.svg><script src=/page.js></script>");
        server.put("page.js", format!("{REPORT}onload = () => report(timing('picture').encodedBodySize > 2e5)"));
        let preferences = serde_json::json!({ "download": { "default_directory": server.path("downloads") } });
        server.write(&format!("profile-{protocol:?}-localhost/Default/Preferences"), preferences.to_string());
        assert_eq!(visit(&server, protocol, "/"), "true");

        let unfinished = tools::files_under(&server.path("downloads"));
        let saved = std::fs::metadata(server.path("downloads").join(&unfinished[0])).unwrap().len();
        assert!((500_000..DOWNLOAD / 3).contains(&saved), "{protocol:?}: {saved}");
    }
}

#[test]
#[ignore = "needs chromium; run tests/run"]
fn the_certificate_arrives_in_brotli() {
    let server = Setup::new().start();
    let mut browser = chromium(&server, H2, "localhost", &server.identity);
    succeed(
        browser
            .arg(format!("--log-net-log={}", server.path("net.json").display()))
            .args(["--dump-dom", &server.url("/")]),
    );
    // Handshake message 25 is CompressedCertificate, and brotli is the only kind that Chromium offers.
    assert!(
        server
            .read("net.json")
            .lines()
            .any(|event| event.contains("\"params\":{\"bytes\":\"GQ") && event.contains("\"type\":25}"))
    );
}

#[test]
#[ignore = "needs root and chromium; run tests/run"]
fn as_root_a_post_quantum_hello_in_several_packets_reaches_its_tenant() {
    tools::require_root();
    let mut setup = Setup::new();
    let identity = setup.add_tenant("blue", 61_101, "");
    let server = setup.start();
    for (count, (protocol, proto)) in [(H2, "HTTP/2.0"), (H3, "HTTP/3.0")].into_iter().enumerate() {
        let url = format!("https://blue.test:{}/", server.address.port());
        assert_contains(
            succeed(chromium(&server, protocol, "blue.test", &identity).args(["--dump-dom", &url])),
            "<body>blue.test",
        );
        wait_until("the log line", || {
            server.access_log("blue.log", count + 1).iter().any(|line| line["proto"] == proto)
        });
    }
}
