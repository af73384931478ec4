//! The recipes of the manual, run as they are written but for paths, ports and the source of certificates.

use taberna_tests::tools::{external, repository, succeed};
use taberna_tests::*;

/// The first block in that language under the heading.
fn block(heading: &str, language: &str) -> String {
    let page = std::fs::read_to_string(repository().join("docs/recipes.md")).unwrap();
    let section = page.split_once(&format!("## {heading}\n")).unwrap().1.split("\n## ").next().unwrap();
    let text = section.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0;
    [
        ("/var/www/example", "www"),
        ("/etc/letsencrypt/live/example.com/fullchain.pem", "site.crt"),
        ("/etc/letsencrypt/live/example.com/privkey.pem", "site.key"),
        ("{ acme = true }", "{ cert = 'site.crt', key = 'site.key' }"),
        ("[server.redirect]\n", "[server.redirect]\nlisten = ['127.0.0.1:0']\n"),
        ("/etc/taberna/", ""),
        (":8080", ":0"),
    ]
    .into_iter()
    .fold(text.to_owned(), |text, (from, to)| text.replace(from, to))
}

fn run(heading: &str, setup: Setup) -> Server {
    setup.install("site", &pki::issue(&["example.com", "www.example.com", "staging.example.com"]));
    let recipe = block(heading, "toml");
    let ours = "[server]\nprocess.sandbox = 'required'\n";
    let text = match recipe.contains("[server]\n") {
        true => recipe.replace("[server]\n", ours),
        false => format!("{ours}listen = ['127.0.0.1:0']\n{recipe}"),
    };
    setup.write("recipe.toml", text);
    let report = tools::exits_with(0, &mut setup.taberna(&["check", "--config", "recipe.toml"]));
    assert!(!report.contains("warning"), "{report}");
    let command = setup.taberna(&["--config", "recipe.toml"]);
    setup.launch(command)
}

fn connections(server: &Server, name: &str) -> [Connection; 3] {
    ALL.map(|protocol| server.target_for(name).connect(protocol).unwrap())
}

#[test]
fn a_single_page_app() {
    let setup = Setup::new();
    setup.put("assets/app.1.js", "");
    let server = run("A single-page app", setup);
    for mut connection in connections(&server, "example.com") {
        let page = connection.get(Request::page("/release/2.3.4"));
        assert_eq!([page.text(), page.header("cache-control")], ["<h1>home</h1>", "no-cache"]);
        assert_contains(connection.get("/assets/app.1.js").header("cache-control"), "immutable");
        assert_eq!(connection.get("/assets/app.0.js").status, 404);
    }
}

#[test]
fn a_certificate_from_certbot() {
    let setup = Setup::new();
    setup.put(".well-known/acme-challenge/token", "proof");
    let server = run("A certificate from certbot", setup);
    let port_80 = Target::new(server.listener("redirect"), "example.com");
    assert_eq!(port_80.plain().get("/.well-known/acme-challenge/token").text(), "proof");
    for mut connection in connections(&server, "example.com") {
        assert_eq!(connection.get("/").status, 200);
    }
}

#[test]
fn behind_a_proxy() {
    let server = run("Behind a proxy", Setup::new());
    let request = Request::get("/").with("x-forwarded-for", "192.0.2.1").with("forwarded", "for=192.0.2.66");
    assert_eq!(server.target_for("any.example").plain().get(request).text(), "<h1>home</h1>");
    assert_eq!(server.target_for("10.1.2.3:8080").plain().get("/").status, 200);
    wait_until("the log line", || server.read("stdout").contains("192.0.2.1 - - ["));
}

#[test]
fn www_to_apex() {
    let server = run("www to apex", Setup::new());
    for mut connection in connections(&server, "www.example.com") {
        assert_eq!(connection.get("/a?b").header("location"), "https://example.com/a?b");
        assert_eq!(connection.get(Request::get("/").host("example.com")).status, 200);
    }
}

#[test]
#[ignore = "needs htpasswd; run tests/run"]
fn a_password() {
    let setup = Setup::new();
    // -i takes the password from standard input rather than from the terminal.
    let script = format!("echo right | {}", block("A password", "sh").replace("htpasswd ", "htpasswd -i "));
    succeed(external("sh").args(["-ec", &script]).current_dir(setup.path("")));
    let server = run("A password", setup);
    for mut connection in connections(&server, "staging.example.com") {
        assert_eq!(
            [Request::get("/"), Request::get("/").login("preview", "right")]
                .map(|request| connection.get(request).status),
            [401, 200]
        );
    }
}

#[test]
fn coming_from_netlify() {
    let setup = Setup::new();
    ["404.html", "about.html", "fonts/a.woff2"].into_iter().for_each(|name| drop(setup.put(name, name)));
    let server = run("Coming from Netlify", setup);
    for mut connection in connections(&server, "example.com") {
        assert_eq!(["/about", "/missing"].map(|path| connection.get(path).text()), ["about.html", "404.html"]);
        let moved = ["/home", "/news/a/b", "/store"].map(|path| connection.get(path));
        assert_eq!(moved.each_ref().map(|response| response.status), [301, 301, 302]);
        assert_eq!(moved.map(|response| response.header("location")), ["/", "/blog/a/b", "https://shop.example.com/"]);
        assert_eq!(connection.get("/fonts/a.woff2").header("access-control-allow-origin"), "*");
    }
}

#[test]
fn files_that_are_stored_compressed() {
    let server = run("Files that are stored compressed", Setup::new());
    for name in ["Build/game.js.gz", "tiles/1/2/3.pbf"] {
        server.put(name, crate::http::encode("gzip", b"inner"));
        for mut connection in connections(&server, "example.com") {
            assert_eq!(crate::http::decode(&connection.get(format!("/{name}"))), b"inner");
        }
    }
}
