//! The training run for profile-guided optimization. It gives an instrumented binary a sample of a server's usual work,
//! so that the compiler learns which code matters.
//!
//! `packaging/build-static` runs it. Code that this run does not reach still works, but is optimized for size rather
//! than for speed.

use std::time::Duration;

use taberna_tests::client::browser;
use taberna_tests::client::race::{self, Entry};
use taberna_tests::tools::succeed;
use taberna_tests::*;

const PICTURES: usize = 30;
const ARTICLES: usize = 2000;

fn main() {
    // The sandbox is off, because it would forbid children to write their profile data as they exit.
    let mut setup = Setup::new().with("process.sandbox", "'off'").with("process.workers", 1);
    setup.set("files.cache_size", "'16MiB'");
    setup.vhost = Some("[[vhost.headers]]\npath = '/assets/**'\nset = { Cache-Control = 'max-age=3600' }".into());
    create_site(&setup);
    // The server starts without root. Otherwise a child would make the profile folder as root, and could not write to
    // it after giving up root.
    let command = setup.without_root(&[]);
    let mut server = setup.launch(command);
    // The files must age first, because a file that has just changed is read anew for each request.
    std::thread::sleep(Duration::from_secs(2));
    std::thread::scope(|scope| {
        for protocol in ALL {
            let target = server.target();
            scope.spawn(move || {
                browse(&target, protocol);
                download(&target, protocol);
                if protocol != H1 {
                    load_pages(&target, protocol);
                }
            });
        }
    });
    server.run_command("reload");
    server.stop();
}

fn create_site(setup: &Setup) {
    let text = |seed, lines| -> String {
        noise(seed, lines).iter().map(|byte| format!("<p class=c{}>Line {byte}</p>\n", byte % 7)).collect()
    };
    for (seed, name) in (1..).zip(["index.html", "assets/site.css", "assets/app.js"]) {
        setup.put(name, text(seed, 1000));
    }
    succeed(&mut setup.taberna(&["compress", "www"]));
    setup.put("icon.png", noise(1, 1000));
    for number in 0..PICTURES {
        setup.put(&format!("pictures/{number}.jpg"), noise(1, 1000 + number * number * 120));
    }
    for number in 0..ARTICLES {
        setup.put(&article_path(number)[1..], text(number as u64, 600));
    }
    setup.put("popular.zip", noise(1, 6 << 20));
    setup.put_sparse("film.mp4", 40 << 20);
}

/// Returns the URL path of an article. Together the articles are larger than the cache. They are text files, because
/// the site inspection at start-up reads HTML files, and that work would outweigh the requests.
fn article_path(number: usize) -> String {
    format!("/articles/{}/{number}.txt", number % 50)
}

/// Sends one request at a time, as browsers, crawlers and scripts do. Every second visitor resumes a TLS session.
fn browse(target: &Target, protocol: Protocol) {
    let returning = target.clone().resuming();
    let as_browser = |path: &str| {
        let fields = browser::headers("u=2, i").filter(|(name, _)| *name != "accept");
        fields.fold(Request::page(path), |request, (name, value)| request.with(name, value))
    };
    for visitor in 0..200 {
        let mut connection = [target, &returning][visitor % 2].connect(protocol).unwrap();
        let mut get = |request: Request, status| {
            let response = connection.get(request);
            assert_eq!(response.status, status);
            response
        };
        for (page, path) in (0..10).zip(["/", "/assets/site.css", "/assets/app.js"].into_iter().cycle()) {
            let etag = get(as_browser(path), 200).header("etag");
            get(as_browser(path).with("if-none-match", &etag), 304);
            get(as_browser("/icon.png"), 200);
            get(Request::get(&article_path(visitor * 10 + page)), 200);
            for _ in 0..4 {
                get(Request::get("/icon.png"), 200);
            }
        }
        get(as_browser("/missing"), 404);
        get(as_browser("/articles"), 301);
        get(Request::new("HEAD", "/"), 200);
        get(Request::get("/film.mp4").with("range", "bytes=1000-99999"), 206);
    }
}

fn download(target: &Target, protocol: Protocol) {
    let mut connection = target.connect(protocol).unwrap();
    for path in ["/popular.zip"; 16].into_iter().chain(["/film.mp4"; 3]) {
        assert_eq!(connection.get(path).status, 200);
    }
}

/// Sends many requests at once, as a browser does for a page with pictures.
fn load_pages(target: &Target, protocol: Protocol) {
    for page in 0..300 {
        let priority = ["", "u=4, i"][page % 2];
        let pictures = (0..PICTURES).map(|number| Entry::new(&format!("/pictures/{number}.jpg"), priority));
        let icons = std::iter::repeat_n(Entry::new("/icon.png", priority), 90);
        let entries: Vec<Entry> = icons.chain(pictures).map(|entry| entry.awaited_after(0)).collect();
        let outcomes = race::run(target, protocol, &entries, 0, WAIT_TIMEOUT).unwrap();
        assert!(outcomes.iter().all(|outcome| outcome.finished.is_some()));
    }
}
