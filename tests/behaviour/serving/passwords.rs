//! `password_file`.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use taberna_tests::client::raw_h2::{self, RawH2};
use taberna_tests::tools::exits_with;
use taberna_tests::*;

/// About 50 ms.
const COST: u32 = 10;

fn locked(lines: &str) -> Setup {
    let setup = Setup::new().with_vhost(&format!("password_file = 'users'\n{lines}"));
    setup.write("users", password_line("ann", "right", COST) + &password_line("zoë", "a:b é", COST));
    setup
}

fn as_ann(path: &str) -> Request {
    Request::get(path).login("ann", "right")
}

/// Of all workers.
fn cpu_time(server: &Server) -> impl Fn() -> Duration + use<> {
    let workers = server.workers();
    move || workers.iter().map(|worker| worker.cpu_time()).sum()
}

#[test]
fn only_a_listed_user_with_the_right_password_gets_anything() {
    let server = locked("redirects = { '/old' = '/secret' }\nerror_pages = { 404 = '/index.html' }").start();
    server.put(".well-known/acme-challenge/token", "proof");
    server.put(".well-known/security.txt", "");
    for mut connection in server.connections() {
        let refusal = connection.get("/");
        assert_eq!(
            (refusal.status, &*refusal.header("www-authenticate")),
            (401, "Basic realm=\"localhost\", charset=\"UTF-8\"")
        );
        for request in [
            Request::get("/old"),
            Request::get("/missing"),
            Request::get("/.well-known/security.txt"),
            Request::get("/.well-known/acme-challenge/../../index.html"),
            Request::new("HEAD", "/").with("if-none-match", "*"),
            Request::new("OPTIONS", "/"),
            Request::get("/").with("authorization", "Bearer YW5uOnJpZ2h0"),
            Request::get("/").login("ann", "wrong"),
            Request::get("/").login("ann", "right\0right"),
            Request::get("/").login("bob", "right"),
        ] {
            assert_eq!(connection.get(request.clone()).status, 401, "{request:?}");
        }
        assert_eq!(connection.get(as_ann("/?ann")).text(), "<h1>home</h1>");
        assert_eq!(connection.get(Request::get("/").login("zoë", "a:b é")).status, 200);
        // A login does not open the connection.
        assert_eq!(connection.get("/").status, 401);
        assert_eq!(connection.get("/.well-known/acme-challenge/token").text(), "proof");
        assert_eq!(connection.get("/.well-known/acme-challenge/missing").text(), "404 Not Found\n");
    }
    for line in server.access_log("access.log", 3 * 16) {
        assert!(line["uri"] != "/?ann" || line["user"] == "ann", "{line}");
        assert!(line["status"] != 401 || line.get("user").is_none(), "{line}");
    }
}

#[test]
fn every_response_is_private_whatever_a_rule_says() {
    let rules = "[[vhost.headers]]\npath = '/a*'\nset = { Cache-Control = 'Public, max-age=9, s-maxage=99, immutable' }\n\
                 [[vhost.headers]]\npath = '/b'\nset = { Cache-Control = '' }";
    let server = locked(&format!("cache_max_age = '1m'\n{rules}")).start();
    ["a", "b", "dir/index.html"].into_iter().for_each(|name| drop(server.put(name, "x")));
    for mut connection in server.connections() {
        for (request, expected) in [
            (as_ann("/"), "private, max-age=60"),
            (as_ann("/a"), "private, max-age=9, immutable"),
            (as_ann("/a").with("if-none-match", "*"), "private, max-age=9, immutable"),
            (as_ann("/b"), "private"),
            (as_ann("/dir"), "private"),
            (as_ann("/absent"), "no-store"),
        ] {
            assert_eq!(connection.get(request).header("cache-control"), expected);
        }
    }
}

#[test]
fn a_login_costs_one_bcrypt_on_any_worker_and_an_unknown_user_costs_one_too() {
    let setup = locked("").with("process.workers", 4);
    setup.write("users", password_line("ann", "right", 13));
    let server = setup.start();
    let spent = cpu_time(&server);
    let cost_of = |requests: &[Request], status| {
        let before = spent();
        for (request, protocol) in requests.iter().zip(ALL.into_iter().cycle()) {
            assert_eq!(server.get(protocol, request.clone()).status, status);
        }
        spent() - before
    };
    let one_bcrypt = cost_of(&[Request::get("/").login("ann", "wrong")], 401);
    assert!(cost_of(&[Request::get("/").login("nobody", "right")], 401) > one_bcrypt / 2);
    assert!(cost_of(&[as_ann("/")], 200) > one_bcrypt / 2);
    assert!(cost_of(&vec![as_ann("/"); 12], 200) < one_bcrypt / 2);
}

#[test]
fn a_reload_rereads_the_file_and_a_bad_one_changes_nothing() {
    let server = locked("").start();
    assert_eq!(server.get(H2, as_ann("/")).status, 200);
    server.write("users", "ann:$apr1$salt$secret\n");
    let refusal = exits_with(1, &mut server.taberna(&["reload"]));
    ["/users\": line 1 has an MD5 hash", "htpasswd -B"]
        .into_iter()
        .for_each(|expected| assert_contains(&refusal, expected));
    assert_eq!(server.get(H2, as_ann("/")).status, 200);

    server.write("users", password_line("ann", "new", 4));
    server.run_command("reload");
    for protocol in ALL {
        assert_eq!(
            [as_ann("/"), Request::get("/").login("ann", "new")].map(|request| server.get(protocol, request).status),
            [401, 200]
        );
    }
    server.write("users", "");
    assert_contains(server.check(), "lets nobody in");
    server.run_command("reload");
    assert_eq!(server.get(H2, Request::get("/").login("ann", "new")).status, 401);
}

#[test]
fn the_file_is_never_served_by_any_name_or_vhost() {
    let mut setup = Setup::new().with_vhost("dir_listing = true\ndotfiles = true");
    let line = password_line("ann", "right", 4);
    setup.add_site("inside.test", "password_file = 'www/d/users.txt'");
    setup.add_site("outside.test", "password_file = 'users'");
    let inside = setup.put("d/users.txt", &line);
    let outside = setup.write("users", &line);
    setup.put("d/users.txt.gz", crate::http::encode("gzip", line.as_bytes()));
    setup.put("d/other.txt", "other");
    setup.link("www/d/soft", "users.txt");
    setup.link("www/alias", "d");
    std::fs::hard_link(outside, setup.path("www/d/hard")).unwrap();
    let server = setup.start();
    for _ in 0..2 {
        for mut connection in server.connections() {
            for path in ["/d/users.txt", "/d/users.txt.gz", "/d/soft", "/alias/users.txt", "/d/hard"] {
                assert_eq!(connection.get(path).status, 404, "{path}");
            }
            let listing = connection.get("/d/").text();
            assert!(listing.contains("other.txt") && listing.contains("1 file"), "{listing}");
        }
        // As an editor saves it.
        std::fs::rename(server.put("draft", &line), &inside).unwrap();
    }
}

#[test]
fn while_200_connections_guess_others_are_served_and_guesses_and_memory_are_bounded() {
    let mut setup = locked("").with("process.workers", 2).with("access_log", "'off'");
    setup.write("users", password_line("ann", "right", 4) + &password_line("zoë", "late", 4));
    setup.add_site("open.test", "");
    let server = setup.start();
    assert_eq!(server.get(H2, as_ann("/")).status, 200);
    let started = Instant::now();
    let stopped = AtomicBool::new(false);
    let checked = AtomicUsize::new(0);
    let put_off = AtomicUsize::new(0);
    let guess = |number: usize| {
        let mut connection = server.connect(ALL[number % 3]);
        while !stopped.load(Relaxed) && started.elapsed() < WAIT_TIMEOUT {
            let response =
                connection.get(Request::get("/").login("ann", &format!("guess {number} {:?}", started.elapsed())));
            match (response.status, &*response.header("retry-after")) {
                (401, _) => checked.fetch_add(1, Relaxed),
                (429, "1") => put_off.fetch_add(1, Relaxed),
                other => panic!("{other:?}"),
            };
        }
    };
    std::thread::scope(|scope| {
        (0..200).for_each(|number| drop(scope.spawn(move || guess(number))));
        wait_until("the queue to overflow", || put_off.load(Relaxed) > 200);
        for protocol in ALL.repeat(5) {
            assert_eq!(server.target_for("open.test").home_page(protocol).unwrap(), "open.test");
            assert_eq!(server.get(protocol, as_ann("/")).status, 200);
        }
        let newcomer =
            server.target().with_source_address("127.0.7.7").fetch(H2, Request::get("/").login("zoë", "late"));
        assert_eq!(newcomer.unwrap().status, 200);
        stopped.store(true, Relaxed);
    });
    let allowed = 2.0 * (1.0 + 20.0 * started.elapsed().as_secs_f64());
    assert!((1..=allowed as usize).contains(&checked.into_inner()));
    for worker in server.workers() {
        assert!(worker.kib("RssAnon") < 40 * 1024, "{} KiB", worker.kib("RssAnon"));
    }
}

#[test]
#[ignore = "needs htpasswd; run tests/run"]
fn a_file_from_htpasswd_works_only_with_bcrypt() {
    let setup = locked("");
    let write = |options: &str| {
        tools::succeed(tools::external("htpasswd").arg(options).arg(setup.path("users")).args(["ann", "right"]))
    };
    for options in ["-cbm", "-cbs", "-cbd", "-cb5"] {
        write(options);
        assert_contains(exits_with(1, &mut setup.taberna(&["check"])), "htpasswd -B FILE \"ann\"");
    }
    write("-cbB");
    assert_eq!(setup.start().get(H3, as_ann("/")).status, 200);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_the_file_is_not_served_where_only_the_master_can_see_what_it_is() {
    tools::require_root();
    let mut setup = Setup::new();
    setup.add_tenant("blue", 61_172, "");
    setup.add_site("c.test", "password_file = 'closed/link/users'");
    setup.add_site("b.test", "password_file = 'closed/users'");
    let line = password_line("ann", "right", 4);
    setup.write("blue.test/users", &line);
    std::fs::hard_link(setup.write("closed/users", &line), setup.path("www/hard")).unwrap();
    setup.link("closed/link", setup.path("blue.test"));
    setup.chmod("closed", 0o700);
    let server = setup.start();
    assert_eq!(server.target_for("blue.test").fetch(H2, Request::get("/users")).unwrap().status, 404);
    assert_eq!(server.get(H2, "/hard").status, 404);
}

#[test]
fn a_guesser_gains_no_places_by_naming_more_addresses() {
    let server = locked("").with_proxy_listeners().with("process.workers", 1).start();
    let target = Target::new(server.listener("http"), "localhost");
    let guess = |number: usize| {
        let request = Request::get("/").login("ann", "wrong").with("x-forwarded-for", "192.0.2.1");
        target.plain().get(request.with("forwarded", &format!("for=198.51.100.{number}"))).status
    };
    let statuses: Vec<u16> = std::thread::scope(|scope| {
        let guessers: Vec<_> = (0..60).map(|number| scope.spawn(move || guess(number))).collect();
        guessers.into_iter().map(|guesser| guesser.join().unwrap()).collect()
    });
    assert!(statuses.iter().filter(|status| **status == 429).count() >= 30, "{statuses:?}");
}

#[test]
fn a_locked_vhost_that_only_redirects_passes_a_challenge_on() {
    let mut setup = locked("");
    setup.blocks += "[[vhost]]\nserver_names = ['c.test']\nredirect_to = 'https://b.test'\npassword_file = 'users'\n";
    setup.install("a", &pki::issue(&["c.test"]));
    setup.blocks += "tls = { cert = 'a.crt', key = 'a.key' }\n";
    let server = setup.start();
    let path = "/.well-known/acme-challenge/token";
    let get = |path| server.target_for("c.test").fetch(H2, Request::get(path)).unwrap();
    assert_eq!((get("/").status, get(path).header("location")), (401, format!("https://b.test{path}")));
}

#[test]
fn on_a_proxys_connection_only_the_guesser_waits() {
    const GUESSES: u32 = 100;
    let server = locked("").with("trusted_proxies", "['127.0.0.1']").with("process.workers", 1).start();
    let send = |client: &mut RawH2, stream, address: &str, request: Request| {
        let login = ("authorization", &*request.headers[0].1);
        let fields = [raw_h2::request_fields("/"), vec![login, ("x-forwarded-for", address)]].concat();
        client.send(&raw_h2::frame(raw_h2::HEADERS, raw_h2::END_BOTH, stream, &raw_h2::header_block(&fields))).unwrap();
    };
    // Ann has logged in over another of the proxy's connections. Zoë has not yet.
    assert_eq!(server.get(H2, as_ann("/").with("x-forwarded-for", "192.0.2.1")).status, 200);
    let mut client = RawH2::connect(&server.target(), &[]);
    for guess in 0..GUESSES {
        send(&mut client, 2 * guess + 1, "192.0.2.66", Request::get("/").login("ann", &guess.to_string()));
    }
    send(&mut client, 2 * GUESSES + 1, "192.0.2.1", as_ann("/"));
    send(&mut client, 2 * GUESSES + 3, "192.0.2.2", Request::get("/").login("zoë", "a:b é"));
    let mut guesses_answered = 0;
    let mut users_served = 0;
    while users_served < 2 {
        let frame = client.receive().unwrap();
        match frame.kind {
            raw_h2::HEADERS if frame.stream < 2 * GUESSES => guesses_answered += 1,
            raw_h2::DATA if frame.stream > 2 * GUESSES => {
                assert_eq!(frame.payload, b"<h1>home</h1>");
                users_served += 1;
            }
            _ => {}
        }
    }
    assert!(guesses_answered < 10, "{guesses_answered}");
}
