//! curl, OpenSSL, wrk and h2load.

use std::io::Read;
use std::process::Stdio;

use taberna_tests::tools::{Background, all_text, external, files_under, rust_docs, succeed};
use taberna_tests::*;

pub fn curl(server: &Server, protocol: Protocol) -> std::process::Command {
    let mut curl = external(if protocol == H3 { "curl-h3" } else { "curl" });
    curl.args([
        "-sS",
        "--fail",
        ["--http1.1", "--http2", "--http3-only"][protocol as usize],
        "--connect-to",
        &format!("::{}", server.address),
    ]);
    curl.arg("--cacert").arg(server.path("ca.pem"));
    curl
}

#[test]
#[ignore = "needs curl with HTTP/3; run tests/run"]
fn curl_gets_the_rust_book_byte_for_byte() {
    let setup = Setup::new().with_vhost("dotfiles = true");
    let book = rust_docs().join("book");
    std::fs::remove_dir_all(setup.path("www")).unwrap();
    setup.link("www", &book);
    let server = setup.start();
    let files = files_under(&book);
    for (protocol, version) in [(H1, "1.1"), (H2, "2"), (H3, "3")] {
        let copy = server.path(version);
        let list: String =
            files.iter().map(|file| format!("url = {}\noutput = {file}\n", server.url(&format!("/{file}")))).collect();
        let mut curl = curl(&server, protocol);
        curl.args(["--parallel", "--create-dirs", "-w", "%{http_version}\n", "--output-dir"])
            .arg(&copy)
            .arg("-K")
            .arg(server.write("list", list));
        assert_eq!(succeed(&mut curl), format!("{version}\n").repeat(files.len()));
        assert!(
            files.iter().all(|file| std::fs::read(copy.join(file)).unwrap() == std::fs::read(book.join(file)).unwrap())
        );
    }
}

#[test]
#[ignore = "needs root, and curl with HTTP/3; run tests/run"]
fn as_root_curl_reaches_each_tenant() {
    let server = crate::tenants_as_root::two_tenants("").start();
    for (protocol, name) in ALL.into_iter().flat_map(|protocol| [(protocol, "blue.test"), (protocol, "red.test")]) {
        assert_eq!(succeed(curl(&server, protocol).arg(format!("https://{name}/"))), name);
    }
}

#[test]
#[ignore = "needs curl with HTTP/3; run tests/run"]
fn curl_finishes_a_download_that_a_reload_overtakes() {
    let mut server = Setup::new().start();
    // With last frames of several sizes, and small ones at several places in the server's batches.
    let tails = [896, 1, 16_383, 0].into_iter().chain((0..8).map(|chunks| chunks * 65_536 + 100));
    for (protocol, tail) in [(H1, 896), (H3, 896)].into_iter().chain(tails.map(|tail| (H2, tail))) {
        let length = (12 << 20) + tail;
        let mut received = vec![0];
        server.put_sparse(&length.to_string(), length as u64);
        let mut curl = Background(
            curl(&server, protocol).arg(server.url(&format!("/{length}"))).stdout(Stdio::piped()).spawn().unwrap(),
        );
        let mut output = curl.0.stdout.take().unwrap();
        output.read_exact(&mut received).unwrap();
        server.set("idle_timeout", format!("'{}s'", length + protocol as usize));
        server.run_command("reload");
        // Slower than the server, so that its socket is full to the end.
        while output.by_ref().take(65_536).read_to_end(&mut received).unwrap() > 0 {
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
        assert_eq!((received.len(), curl.0.wait().unwrap().success()), (length, true), "{protocol:?}");
    }
}

fn s_client(server: &Server, arguments: &[&str]) -> String {
    let mut openssl = external("openssl-3.5");
    openssl
        .args(["s_client", "-servername", "localhost", "-connect", &server.address.to_string(), "-CAfile"])
        .arg(server.path("ca.pem"));
    all_text(&openssl.args(arguments).stdin(Stdio::null()).output().unwrap())
}

#[test]
#[ignore = "needs OpenSSL 3.5; run tests/run"]
fn openssl_gets_compressed_certificates_and_no_tls_1_2() {
    for (setting, expected) in [
        ("['zlib']", "Compression type=zlib"),
        ("['brotli', 'zstd', 'zlib']", "Compression type=zstd"),
        ("[]", " Certificate, Length"),
    ] {
        let server = Setup::new().with("tls.cert_compression", setting).start();
        let trace = s_client(&server, &["-trace"]);
        assert!(
            trace.contains(expected) && trace.contains("Verification: OK") && trace.contains("X25519MLKEM768"),
            "{setting}: {trace}"
        );
        assert_contains(s_client(&server, &["-tls1_2"]), "alert protocol version");
    }
}

#[test]
#[ignore = "needs OpenSSL 3.5; run tests/run"]
fn openssl_completes_a_quic_handshake_with_retry_on() {
    let server = Setup::new().with("tls.address_validation", "'always'").start();
    let trace = s_client(&server, &["-quic", "-alpn", "h3", "-trace"]);
    // A first connection has a token only if a Retry brought one.
    let has_token = |line: &str| line.starts_with("  Token: ") && !line.contains("zero length");
    assert!(
        trace.lines().any(has_token) && trace.contains("ALPN protocol: h3") && trace.contains("Verification: OK"),
        "{trace}"
    );
}

#[test]
#[ignore = "needs wrk; run tests/run"]
fn wrk_sees_no_error_through_reloads_and_upgrades() {
    let seconds = if std::env::var_os("TABERNA_SOAK").is_some() { "-d20" } else { "-d4" };
    let mut server = Setup::new().with("access_log", "'off'").start();
    let mut wrk = external("wrk");
    wrk.args(["-t1", "-c16", seconds, "--timeout", "20s", &format!("https://{}/", server.address)]);
    let running = std::thread::spawn(move || succeed(&mut wrk));
    let mut changes = 0;
    while !running.is_finished() {
        changes += 1;
        server.set("idle_timeout", format!("'{}s'", 100 + changes));
        server.run_command(if changes % 6 == 0 { "upgrade" } else { "reload" });
    }
    let report = running.join().unwrap();
    eprintln!("{changes} changes:\n{report}");
    assert!(
        changes > 1
            && report.contains("requests in")
            && !report.contains("Socket errors")
            && !report.contains("Non-2xx"),
        "{report}"
    );
}

#[test]
#[ignore = "needs h2load; run tests/run"]
fn h2load_completes_many_concurrent_streams() {
    let server = Setup::new().start();
    server.put("medium", noise(1, 300_000));
    server.put("large", noise(2, 2_000_000));
    let urls = ["/", "/medium", "/large"].map(|path| format!("https://{}{path}", server.address));
    assert_contains(
        succeed(external("h2load").args(["-n300", "-c3", "-m50", "-w16", "-W18"]).args(urls)),
        "300 succeeded, 0 failed",
    );
}
