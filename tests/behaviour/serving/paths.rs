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
    let inside = server.put("sub/real", "real");
    let outside = server.write("outside", "outside");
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

#[test]
fn a_symlink_may_also_end_in_the_vhosts_own_symlink_roots() {
    let mut setup = Setup::new().with_vhost("symlink_roots = ['closed/store', 'media']\ndir_listing = true");
    setup.add_site("b.test", "");
    let page = setup.write("closed/store/site-1/page.html", "stored");
    setup.write("closed/store/site-1/page.html.gz", crate::http::encode("gzip", b"stored"));
    setup.write("media-1/film", "film");
    setup.write("outside", "outside");
    setup.link("media", "media-1");
    setup.link("closed/store/site-1/onward", setup.path("media/film"));
    setup.link("closed/store/site-1/escape", "../../../outside");
    setup.link("www/site", "../closed/store/site-1");
    setup.link("www/media", setup.path("media"));
    setup.link("b.test/page.html", &page);
    // As with a document root, root opens it for the workers.
    if nix::unistd::geteuid().is_root() {
        setup.chmod("closed", 0o700);
    }
    let server = setup.start();
    for protocol in ALL {
        let mut connection = server.connect(protocol);
        assert_eq!(
            ["/site/page.html", "/site/onward", "/media/film"].map(|path| connection.get(path).text()),
            ["stored", "film", "film"]
        );
        let compressed = connection.get(Request::get("/site/page.html").with("accept-encoding", "gzip"));
        assert_eq!(compressed.header("content-encoding"), "gzip");
        let listing = connection.get("/site/").text();
        assert!(listing.contains("onward") && !listing.contains("escape"), "{listing}");
        assert_eq!(connection.get("/site/escape").status, 404);
        assert_eq!(server.target_for("b.test").fetch(protocol, "/page.html".into()).unwrap().status, 404);
    }
    server.write("media-2/film", "new film");
    server.link("media", "media-2");
    wait_until("the swap", || server.get(H1, "/media/film").text() == "new film");

    let mut server = server;
    server.vhost = Some("symlink_roots = ['gone']".into());
    assert_contains(tools::exits_with(1, &mut server.taberna(&["check"])), "cannot open symlink_roots");
}

#[test]
fn the_error_log_says_why_a_file_is_not_served_but_cannot_be_flooded() {
    let mut server = Setup::new().start();
    server.write("outside/file", "");
    server.link("www/escape", "../outside");
    server.put("locked/index.html", "");
    server.chmod("www/locked/index.html", 0o000);
    server.put("bare/file", "");
    for mut connection in server.connections() {
        assert_eq!(
            ["/escape/file", "/locked/", "/bare/", "/missing"].map(|path| connection.get(path).status),
            [404, 403, 403, 404]
        );
        for number in 0..100 {
            connection.get(format!("/escape/{number}"));
        }
    }
    server.stop();
    let log = server.error_log();
    let lines_about = |path: &str| log.lines().filter(|line| line.contains(path)).collect::<Vec<_>>();
    for (path, cure) in
        [("www/escape/file", "symlink_roots"), ("www/locked/index.html", "chmod o+r"), ("www/bare/", "dir_listing")]
    {
        assert!(matches!(lines_about(path)[..], [line] if line.contains(cure)), "{path}:\n{log}");
    }
    assert!(lines_about("/missing").is_empty() && lines_about("cannot serve").len() <= 20, "{log}");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_a_disconnected_mount_gives_500_and_never_the_fallback() {
    tools::require_root();
    let setup = Setup::new().with_vhost("fallback = '/index.html'\nclean_urls = true\ndir_listing = true");
    setup.put("mount/.keep", "");
    setup.save();
    // A FUSE mount whose server has gone, in a namespace that ends with the test.
    let script = "exec 3<>/dev/fuse && mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0,allow_other gone www/mount \
                  && exec \"$0\" 3>&-";
    let mut command = std::process::Command::new("unshare");
    command.args(["--mount", "sh", "-c", script]).arg(&setup.program).current_dir(setup.path(""));
    let server = setup.launch(command);
    for mut connection in server.connections() {
        for path in ["/mount/route", "/mount/a.js", "/mount/", "/mount"] {
            assert_eq!(connection.get(Request::page(path)).status, 500, "{path}");
        }
        assert_eq!(connection.get("/route").status, 200);
    }
    server.await_log("mount the file system again", 1);
}
