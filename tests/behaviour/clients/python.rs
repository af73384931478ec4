//! aioquic, urllib and REDbot.

use std::process::Command;

use sha2::{Digest, Sha256};
use taberna_tests::tools::{external, files_under, python, rust_docs, succeed};
use taberna_tests::*;

fn aioquic(server: &Server, name: &str) -> Command {
    let mut command = python("quic_client.py");
    command.args([&server.address.port().to_string(), name]).arg(server.path("ca.pem"));
    command
}

fn fetch(server: &Server, name: &str, paths: &str) -> String {
    let output = aioquic(server, name)
        .arg("fetch")
        .stdin(std::fs::File::open(server.write("paths", paths)).unwrap())
        .output()
        .unwrap();
    tools::all_text(&output)
}

fn success(body: &[u8]) -> String {
    format!("200 {}\n", Sha256::digest(body).iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}

#[test]
#[ignore = "needs aioquic; run tests/run"]
fn aioquic_gets_the_rust_book_byte_for_byte() {
    let setup = Setup::new().with_vhost("dotfiles = true");
    let book = rust_docs().join("book");
    std::fs::remove_dir_all(setup.path("www")).unwrap();
    setup.link("www", &book);
    let files = files_under(&book);
    let expected: String = files.iter().map(|file| success(&std::fs::read(book.join(file)).unwrap())).collect();
    assert_eq!(
        fetch(&setup.start(), "localhost", &files.iter().map(|file| format!("/{file}\n")).collect::<String>()),
        expected
    );
}

#[test]
#[ignore = "needs aioquic; run tests/run"]
fn with_four_workers_a_tickets_early_data_is_accepted_exactly_once() {
    let server = Setup::new().with("process.workers", 4).start();
    assert_eq!(succeed(aioquic(&server, "localhost").args(["early", "20"])), "True False\n".repeat(20));
}

#[test]
#[ignore = "needs root and aioquic; run tests/run"]
fn as_root_aioquic_reaches_each_tenant_with_early_data_too() {
    let server = crate::tenants_as_root::two_tenants("").start();
    for name in ["blue.test", "red.test"] {
        assert_eq!(fetch(&server, name, "/"), success(name.as_bytes()));
        assert_eq!(succeed(aioquic(&server, name).args(["early", "3"])), "True False\n".repeat(3));
    }
}

#[test]
#[ignore = "needs python3; run tests/run"]
fn urllib_gets_the_page_and_not_the_103() {
    let server = Setup::new().start();
    server.put("index.html.hints", "</a.css>; rel=preload; as=style");
    let script = "import sys, urllib.request; page = urllib.request.urlopen(sys.argv[1]); print(page.status, page.read().decode())";
    let printed = succeed(
        external("python3")
            .args(["-c", script, &server.url("/")])
            .env("SSL_CERT_FILE", server.path("ca.pem"))
            .env("no_proxy", "*"),
    );
    assert_eq!(printed, "200 <h1>home</h1>\n");
}

#[test]
#[ignore = "needs redbot; run tests/run"]
fn redbot_finds_no_fault_in_a_plain_or_a_precompressed_file() {
    let server = Setup::new().with_vhost("cache_max_age = '1h'").start();
    let text = "<p>Some text, and some more.</p>\n".repeat(100);
    server.put("plain.html", &text);
    server.put("packed.html", &text);
    server.put("packed.html.gz", crate::http::encode("gzip", text.as_bytes()));
    for file in ["/plain.html", "/packed.html"] {
        let report = succeed(
            external("redbot")
                .args(["-o", "har", &format!("https://{}{file}", server.address)])
                .env("SSL_CERT_FILE", server.path("ca.pem")),
        );
        let report: serde_json::Value = serde_json::from_str(&report).unwrap();
        let notes = report["log"]["entries"][0]["_red_messages"].as_array().unwrap();
        let has = |id: &str| notes.iter().any(|note| note["note_id"] == id);
        assert!(
            has("INM_304")
                && has("IMS_304")
                && has("RANGE_CORRECT")
                && has("CONNEG_GZIP_GOOD") == (file == "/packed.html"),
            "{notes:#?}"
        );
        let faults: Vec<_> = notes
            .iter()
            .filter(|note| ["BAD", "WARN"].contains(&&*note["level"].as_str().unwrap().to_uppercase()))
            .collect();
        // `public` is what cache_max_age promises, and lets shared caches keep responses to authorized requests.
        assert!(faults.iter().all(|note| note["note_id"] == "STORE_PUBLIC_UNNECESSARY"), "{faults:#?}");
    }
}
