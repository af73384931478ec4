//! Index files, redirects to the slash, and listings.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use taberna_tests::*;

#[test]
fn a_directory_redirects_to_its_slash_and_serves_its_first_index_file() {
    let server = Setup::new().with_vhost("index_files = ['first.txt', 'index.html']").start();
    for name in [
        "both/first.txt",
        "both/index.html",
        "odd/first.txt/x",
        "odd/index.html",
        "bare/file",
        "evil.example/x",
        "a b/x",
    ] {
        server.put(name, name);
    }
    for mut connection in server.connections() {
        for (path, location) in
            [("/both?x=1", "/both/?x=1"), ("//evil.example", "/evil.example/"), ("/a%20b", "/a%20b/")]
        {
            let response = connection.get(path);
            assert_eq!((response.status, &*response.header("location")), (301, location));
        }
        assert_eq!(connection.get("/both/").text(), "both/first.txt");
        assert_eq!(connection.get("/odd/").text(), "odd/index.html");
        assert_eq!(connection.get("/bare/").status, 403);
    }
}

#[test]
fn a_listing_keeps_names_as_text_and_every_link_works() {
    let server = Setup::new().with_vhost("dir_listing = true").start();
    for name in ["a?b", "my:file", "<b>", "q\"uote&", "#hash", "100%", "inner/file", ".hidden"] {
        server.put(&format!("list/{name}"), "x");
    }
    std::fs::write(server.path("www/list").join(OsStr::from_bytes(b"caf\xe9")), "x").unwrap();
    server.link("www/list/dangling", "nothing");
    server.link("www/list/escape", "/etc/passwd");
    for mut connection in server.connections() {
        let page = connection.get("/list/").text();
        assert_contains(&page, "&lt;b&gt;");
        assert!(
            ["<b>", "dangling", "escape", "hidden", "<style", "<script", "style="]
                .iter()
                .all(|text| !page.contains(text)),
            "{page}"
        );
        let links: Vec<&str> = page
            .split_once("<tbody>")
            .unwrap()
            .1
            .split("href=\"")
            .skip(2)
            .map(|rest| rest.split('"').next().unwrap())
            .collect();
        assert_eq!(links.len(), 8, "{page}");
        for link in links {
            assert!(!link.split('/').next().unwrap().contains(':'), "{link} would be a scheme");
            assert_eq!(connection.get(format!("/list/{}", link.replace("&amp;", "&"))).status, 200, "{link}");
        }
        // Under the default policy a page may load a style sheet from its own origin.
        assert_contains(connection.get("/list/?style").header("content-type"), "text/css");
    }
}

#[test]
fn a_listing_is_sortable_and_comes_as_json_when_asked() {
    let server = Setup::new().with_vhost("dir_listing = true").start();
    [("a", 30), ("b", 10), ("c", 20)]
        .into_iter()
        .for_each(|(name, size)| drop(server.put(&format!("list/{name}"), vec![0; size])));
    for (query, expected) in [("", "abc"), ("?sort=size", "bca"), ("?sort=name&order=desc", "cba")] {
        let response = server.get(H2, Request::get(&format!("/list/{query}")).with("accept", "application/json"));
        assert_eq!((&*response.header("content-type"), &*response.header("vary")), ("application/json", "Accept"));
        let items: Vec<serde_json::Value> = serde_json::from_slice(&response.body).unwrap();
        assert_eq!(items.iter().map(|item| item["name"].as_str().unwrap()).collect::<String>(), expected);
        assert_eq!(items.iter().map(|item| item["size"].as_u64().unwrap()).sum::<u64>(), 60);
    }
}

#[test]
fn a_connection_that_hoards_listings_keeps_none_from_others() {
    use taberna_tests::client::raw_h2::*;
    let server = Setup::new().with("process.workers", 1).with_vhost("dir_listing = true").start();
    (0..1000).for_each(|number| drop(server.put(&format!("list/{number:0100}"), "")));
    let mut hoarder = RawH2::connect(&server.target(), &setting(4, 0));
    hoarder
        .send(
            &(0..240)
                .flat_map(|index| frame(HEADERS, END_BOTH, 2 * index + 1, &header_block(&request_fields("/list/"))))
                .collect::<Vec<u8>>(),
        )
        .unwrap();
    while hoarder.receive().unwrap().kind != HEADERS {}
    server.workers()[0].await_idle();
    assert_eq!(server.get(H3, "/list/").status, 200);
}

#[test]
fn numbers_in_names_sort_by_their_value() {
    let server = Setup::new().with_vhost("dir_listing = true").start();
    let sorted =
        ["1.2", "1.10", "img", "img-1", "IMG2", "img02", "img2b", "img10", "img99999999999999999999999", "imga"];
    for name in sorted {
        server.put(&format!("d/{name}"), "");
    }
    for mut connection in server.connections() {
        let listing = connection.get(Request::get("/d/").with("accept", "application/json"));
        let items: Vec<serde_json::Value> = serde_json::from_slice(&listing.body).unwrap();
        assert_eq!(items.iter().map(|item| item["name"].as_str().unwrap()).collect::<Vec<_>>(), sorted);
    }
}
