//! `taberna compress` and `taberna delta`.

use std::os::unix::fs::MetadataExt;
use std::time::UNIX_EPOCH;

use taberna_tests::server::set_mtime;
use taberna_tests::tools::{exits_with, files_under, succeed};
use taberna_tests::*;

#[test]
fn compress_writes_only_useful_sidecars_and_rewrites_only_stale_ones() {
    let server = Setup::new().start();
    let text = |word: &str| word.repeat(200);
    set_mtime(&server.put("deep/app.JS", text("first ")), UNIX_EPOCH);
    server.put("private.css", text("private "));
    server.chmod("www/private.css", 0o600);
    server.put("photo.png", text("png "));
    server.put("random.txt", noise(1, 3000));
    server.put(".git/config.txt", text("hidden "));
    server.link("www/outside.txt", server.write("outside.txt", text("outside ")));
    let compress = || succeed(&mut server.taberna(&["compress", "www"]));
    let sidecars = || {
        let mut names = files_under(&server.path("www"));
        names.retain(|name| {
            [".br", ".zst", ".gz"].iter().any(|suffix| name.ends_with(suffix)) || name.contains(".taberna")
        });
        names.sort();
        names
            .into_iter()
            .map(|name| (server.path(&format!("www/{name}")).metadata().unwrap().ino(), name))
            .collect::<Vec<_>>()
    };
    let served = |coding: &str| {
        super::let_a_millisecond_pass();
        let response = server.get(H2, Request::get("/deep/app.JS").with("accept-encoding", coding));
        assert_eq!(response.header("content-encoding"), coding);
        String::from_utf8(super::decode(&response)).unwrap()
    };

    assert_contains(compress(), "wrote 6 sidecars");
    let first = sidecars();
    assert!(
        first.iter().all(|(_, name)| name.starts_with("deep/app.JS.") || name.starts_with("private.css.")),
        "{first:?}"
    );
    assert_eq!(server.path("www/private.css.gz").metadata().unwrap().mode() & 0o777, 0o600);
    assert_eq!(["br", "zstd", "gzip"].map(served), [0; 3].map(|_| text("first ")));
    assert_contains(compress(), "wrote 0 sidecars");
    assert_eq!(sidecars(), first);

    // As a build with fixed mtimes replaces it.
    set_mtime(&server.put("deep/app.JS", text("other ")), UNIX_EPOCH);
    server.put("private.css", "a");
    assert_contains(compress(), "wrote 3 sidecars");
    assert_eq!((served("br"), sidecars().len()), (text("other "), 3));
}

#[test]
fn bad_arguments_are_refused_with_the_cause() {
    let setup = Setup::new();
    setup.put("empty.js", "");
    for (arguments, expected) in [
        (&["compress", "nowhere"][..], "\"nowhere\": No such file"),
        (&["compress", "www/index.html"], "is not a folder"),
        (&["delta", "gone.js", "www/index.html", "--match", "/*"], "\"gone.js\": No such file"),
        (&["delta", "www/empty.js", "www/index.html", "--match", "/*"], "is empty"),
        (&["delta", "www/index.html", "www/empty.js", "--match", "/(a|b).js"], "use *"),
    ] {
        assert_contains(exits_with(1, &mut setup.taberna(arguments)), expected);
    }
    assert_eq!(files_under(&setup.path("www")).len(), 2);
}
