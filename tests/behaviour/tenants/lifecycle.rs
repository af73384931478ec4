//! Starting, reloading and upgrading with tenants.

use taberna_tests::load::Load;
use taberna_tests::tools::exits_with;
use taberna_tests::*;

use super::{BLUE_UID, RED_UID, two_tenants};
use crate::operations::reload::{reload_and_upgrade_under_load, start_replaceable};
use crate::serving::tls::{early_request, fetch_ticket};

#[test]
#[ignore = "needs root; run tests/run"]
fn tenants_need_root_a_sandbox_and_a_uid_each() {
    let refusal = |setup: Setup| exits_with(1, &mut setup.taberna(&[]));
    assert_contains(refusal(two_tenants("").with("process.sandbox", "'off'")), "tenants need the sandbox");
    assert_contains(refusal(two_tenants("").with("process.user", BLUE_UID)), "same uid (61101) as the router");
    let mut twins = two_tenants("");
    twins.add_tenant("green", BLUE_UID, "");
    assert_contains(refusal(twins), "tenant green has the same uid (61101) as tenant blue");
    assert_contains(exits_with(1, &mut two_tenants("").without_root(&[])), "tenants need root");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_reload_replaces_only_the_pools_that_changed_and_the_router_exists_only_for_tenants() {
    tools::require_root();
    let mut server = Setup::new().start();
    let routers = |server: &Server| server.processes(&[("role", "router")]);
    let load = Load::start(server.target(), "<h1>home</h1>");
    assert_eq!(routers(&server), []);
    server.add_tenant("blue", BLUE_UID, "");
    server.run_command("reload");
    let before = server.processes(&[("state", "serving")]);

    server.add_tenant("red", super::RED_UID, "");
    server.run_command("reload");
    let red = server.worker_of("red");
    server.blocks += "max_connections = 99\n";
    server.run_command("reload");
    assert!(server.worker_of("red") != red && server.processes(&[("state", "serving")]).starts_with(&before));
    assert_eq!(server.target_for("red.test").home_page(H3).unwrap(), "red.test");

    server.blocks.clear();
    server.run_command("reload");
    server.await_drained();
    assert_eq!((routers(&server), server.master().with_descendants().len()), (vec![], 4));
    load.finish();
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_missing_root_or_a_bad_certificate_takes_down_one_tenant_alone() {
    for (broken, expected) in [("red.test", "cannot open document_root"), ("red.test.key", "cannot read key")] {
        let setup = two_tenants("");
        std::fs::rename(setup.path(broken), setup.path("away")).unwrap();
        let server = setup.start();
        let blue = server.target_for("blue.test");
        let red = server.target_for("red.test");
        let reports = ["check", "reload", "upgrade"].map(|command| exits_with(1, &mut server.taberna(&[command])));
        for report in reports.into_iter().chain([server.error_log(), server.run_command("status")]) {
            assert!(
                report.contains("tenant red: ") && report.contains(expected) && !report.contains("tenant blue: "),
                "{report}"
            );
        }
        assert!(red.home_page(H1).is_err() && ALL.iter().all(|&protocol| blue.home_page(protocol).is_ok()));

        std::fs::rename(server.path("away"), server.path(broken)).unwrap();
        if broken.ends_with(".key") {
            server.run_command("reload");
        }
        wait_until("red to come up", || red.home_page(H1).is_ok());
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn reloads_and_upgrades_under_load_fail_no_request_of_a_tenant() {
    let mut server = start_replaceable(two_tenants(""));
    let target = server.target_for("blue.test");
    reload_and_upgrade_under_load(&mut server, target, "blue.test", "blue.log");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn early_data_and_root_swaps_work_through_the_router() {
    let server = two_tenants("").start();
    let blue = server.target_for("blue.test").resuming();
    let red = server.worker_of("red");
    let load = Load::checking(server.target_for("blue.test"), "/", |_| true);
    server.write("next/index.html", "next");
    std::fs::rename(server.path("blue.test"), server.path("previous")).unwrap();
    server.link("blue.test", "next");
    ALL.into_iter().for_each(|protocol| wait_until("the new tree", || blue.home_page(protocol).unwrap() == "next"));
    assert_eq!(server.worker_of("red"), red);
    load.finish();

    let blue = server.target_for("blue.test").resuming();
    for command in ["status", "upgrade"].repeat(3) {
        fetch_ticket(&blue);
        server.run_command(command);
        assert_eq!(early_request(&blue, "GET"), Some(200));
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_tenant_gets_its_own_user_group_and_number_of_workers() {
    let server = two_tenants("group = 61200").start();
    for (tenant, uid, gid, count) in [("blue", BLUE_UID, BLUE_UID, 2), ("red", RED_UID, 61_200, 1)] {
        let ids = |worker: process::Process| ["Uid", "Gid", "Groups"].map(|key| worker.status(key));
        let expected = [format!("{uid}\t{uid}\t{uid}\t{uid}"), format!("{gid}\t{gid}\t{gid}\t{gid}"), String::new()];
        let found: Vec<_> = server.processes(&[("role", "worker"), ("tenant", tenant)]).into_iter().map(ids).collect();
        assert_eq!(found, vec![expected; count]);
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_tenants_bad_password_file_locks_only_that_vhost_and_its_names_stay_its_own() {
    tools::require_root();
    let mut setup = Setup::new().with_proxy_listeners();
    setup.add_tenant("blue", 61_121, "");
    setup.add_site("staging.test", "tenant = 'blue'\npassword_file = 'users'");
    setup.add_site("192.0.2.7", "tenant = 'blue'");
    setup.install("any", &pki::issue(&["x.test"]));
    setup.blocks +=
        "[[vhost]]\nserver_names = ['*']\ndocument_root = 'www'\ntls = { cert = 'any.crt', key = 'any.key' }\n";
    setup.write("users", password_line("ann", "right", 4));
    let server = setup.start();
    let status = |protocol| {
        server.target_for("staging.test").fetch(protocol, Request::get("/").login("ann", "right")).unwrap().status
    };
    assert_eq!(ALL.map(status), [200; 3]);
    for protocol in ALL {
        assert_eq!(server.target_for("x.test").home_page(protocol).unwrap(), "<h1>home</h1>");
    }
    for mut connection in server.proxy_connections() {
        assert_eq!(
            ["blue.test", "192.0.2.7"].map(|host| connection.get(Request::get("/").host(host)).status),
            [421; 2]
        );
    }
    server.write("users", "ann:right");
    assert_contains(tools::exits_with(1, &mut server.taberna(&["reload"])), "the vhost lets nobody in");
    assert_eq!(ALL.map(status), [401; 3]);
    assert_eq!(server.target_for("blue.test").home_page(H3).unwrap(), "blue.test");
}
