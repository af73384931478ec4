//! From a request's path to a file, or to a refusal.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use taberna_tests::*;

#[test]
fn paths_are_decoded_once_and_never_leave_the_root() {
    let server = Setup::new().start();
    for name in [
        "a b",
        "a+b",
        "%41",
        "é",
        "sub/x",
        ".env",
        ".git/config",
        ".well-known/security.txt",
        ".well-known/.hidden",
        "secret",
    ] {
        server.put(name, name);
    }
    std::fs::write(server.path("www").join(OsStr::from_bytes(b"\xff")), "bytes").unwrap();
    server.write("outside", "outside");
    server.chmod("www/secret", 0o000);
    let too_long = format!("/{}", "n".repeat(300));
    let too_deep = "/d".repeat(3000);
    for mut connection in server.connections() {
        for (path, expected) in [
            ("/a%20b", Ok("a b")),
            ("/a+b", Ok("a+b")),
            ("/%2541", Ok("%41")),
            ("/%C3%a9", Ok("é")),
            ("/%FF", Ok("bytes")),
            ("/sub/./../sub//x?y=/../z", Ok("sub/x")),
            ("/../../sub/x", Ok("sub/x")),
            ("/.well-known/security.txt", Ok(".well-known/security.txt")),
            ("/../outside", Err(404)),
            ("/%2e%2e/outside", Err(404)),
            ("/sub%2fx", Err(400)),
            ("/a%00", Err(400)),
            ("/a%2", Err(400)),
            ("/a%zz", Err(400)),
            ("/sub/x/", Err(404)),
            ("/sub/x/y", Err(404)),
            (&too_long, Err(404)),
            (&too_deep, Err(404)),
            ("/.env", Err(404)),
            ("/%2Eenv", Err(404)),
            ("/.git/config", Err(404)),
            ("/.well-known/.hidden", Err(404)),
            ("/secret", Err(403)),
        ] {
            let response = connection.get(path);
            let outcome = if response.status == 200 { Ok(response.text()) } else { Err(response.status) };
            assert_eq!(outcome, expected.map(str::to_owned), "{:?} {path}", connection.protocol);
        }
    }
}

#[test]
fn a_symlink_is_followed_only_if_it_ends_inside_the_root() {
    let server = Setup::new().start();
    let (inside, outside) = (server.put("sub/real", "real"), server.write("outside", "outside"));
    server.link("www/relative", "sub/real");
    server.link("www/absolute", &inside);
    server.link("www/roundabout", "../www/sub/real");
    server.link("www/folder", server.path("www/sub"));
    server.link("www/escape", "../outside");
    server.link("www/absolute-escape", &outside);
    server.link("www/up", "..");
    server.link("www/loop", "loop");
    server.link("www/dangling", "nothing");
    server.link("www/device", "/dev/zero");
    for mut connection in server.connections() {
        for path in ["/relative", "/absolute", "/roundabout", "/folder/real"] {
            assert_eq!(connection.get(path).text(), "real", "{path}");
        }
        for path in ["/escape", "/absolute-escape", "/up/outside", "/up/", "/loop", "/dangling", "/device"] {
            assert_eq!(connection.get(path).status, 404, "{path}");
        }
    }
}

#[test]
fn fifos_and_sockets_are_not_found_and_block_nothing() {
    let server = Setup::new().start();
    for fifo in ["www/fifo", "www/index.html.gz", "www/index.html.hints"] {
        nix::unistd::mkfifo(&server.path(fifo), nix::sys::stat::Mode::from_bits_truncate(0o666)).unwrap();
    }
    let _socket = std::os::unix::net::UnixListener::bind(server.path("www/socket")).unwrap();
    for mut connection in server.connections() {
        assert_eq!([connection.get("/fifo").status, connection.get("/socket").status], [404, 404]);
        assert_eq!(connection.get(Request::get("/").with("accept-encoding", "gzip")).text(), "<h1>home</h1>");
    }
}

#[test]
fn dotfiles_are_served_when_asked_for() {
    let server = Setup::new().with_vhost("dotfiles = true").start();
    server.put(".a/.b", "shown");
    assert_eq!(server.get(H2, "/.a/.b").text(), "shown");
}

#[test]
fn only_get_head_and_options_are_allowed() {
    let server = Setup::new().start();
    for mut connection in server.connections() {
        let (get, head) = (connection.get("/"), connection.get(Request::new("HEAD", "/")));
        for name in
            ["content-type", "content-length", "etag", "last-modified", "vary", "accept-ranges", "x-frame-options"]
        {
            assert!(!get.header(name).is_empty() && get.header(name) == head.header(name), "{name}");
        }
        assert!(head.body.is_empty());
        for (method, status) in
            [("OPTIONS", 204), ("POST", 405), ("PUT", 405), ("DELETE", 405), ("TRACE", 405), ("get", 405)]
        {
            let response = connection.get(Request::new(method, "/"));
            assert_eq!((response.status, &*response.header("allow")), (status, "GET, HEAD, OPTIONS"), "{method}");
        }
    }
}
