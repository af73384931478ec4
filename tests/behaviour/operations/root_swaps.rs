//! Deploying by swapping the document root.

use std::fs;

use taberna_tests::load::Load;
use taberna_tests::*;

#[test]
fn a_root_swapped_by_symlink_or_rename_is_served_with_no_signal_and_no_failure() {
    let setup = Setup::new();
    fs::rename(setup.path("www"), setup.path("release-0")).unwrap();
    setup.write("release-0/index.html", "release-0");
    setup.link("www", "release-0");
    let server = setup.start();
    let load = Load::checking(server.target(), "/", |response| response.text().starts_with("release-"));
    for number in 1..=4 {
        let release = format!("release-{number}");
        server.write(&format!("{release}/index.html"), &release);
        if number <= 2 {
            server.link("www", &release);
        } else {
            fs::rename(server.path("www"), server.path(&format!("retired-{number}"))).unwrap();
            fs::rename(server.path(&release), server.path("www")).unwrap();
        }
        server.await_log("msg=replaced", number);
        assert_eq!(
            ALL.map(|protocol| wait_for("the release", || Some(server.get(protocol, "/").text())
                .filter(|page| *page == release))),
            [&*release; 3]
        );
    }
    load.finish();
}

#[test]
fn a_swap_to_a_tree_that_cannot_be_read_leaves_the_old_one_until_it_can() {
    let server = Setup::new().start();
    server.write("next/index.html", "next");
    server.chmod("next", 0o000);
    fs::rename(server.path("www"), server.path("previous")).unwrap();
    server.link("www", "next");
    server.await_log("the old ones go on", 1);
    assert_eq!(server.get(H2, "/").text(), super::HOME);
    assert_contains(tools::exits_with(1, &mut server.taberna(&["reload"])), "cannot read document_root");
    assert_contains(server.run_command("status"), "cannot read document_root");
    server.chmod("next", 0o755);
    wait_until("the new tree", || server.get(H2, "/").text() == "next");

    server.link("www", "previous");
    server.run_command("reload");
    assert_eq!(server.get(H2, "/").text(), super::HOME);
}

#[test]
fn one_missing_root_stops_neither_the_swaps_nor_the_respawns_of_the_others() {
    let mut setup = Setup::new().with("process.workers", 1);
    setup.add_site("b.test", "");
    let mut server = setup.start();
    server.expects_child_crashes = true;
    fs::rename(server.path("b.test"), server.path("away")).unwrap();
    server.workers()[0].signal(nix::sys::signal::Signal::SIGKILL);
    server.await_log("a child died", 1);
    assert_eq!(server.get(H2, "/").text(), super::HOME);
    assert_eq!(server.target_for("b.test").home_page(H2).unwrap(), "404 Not Found\n");
    assert_contains(server.run_command("status"), "not in service: cannot open document_root");

    server.write("next/index.html", "next");
    fs::rename(server.path("www"), server.path("previous")).unwrap();
    server.link("www", "next");
    wait_until("the new tree", || server.get(H2, "/").text() == "next");
    fs::rename(server.path("away"), server.path("b.test")).unwrap();
    wait_until("the root to be back", || server.target_for("b.test").home_page(H2).unwrap() == "b.test");
}
