//! Two replicas behind HAProxy.

use std::os::fd::OwnedFd;

use taberna_tests::server::set_mtime;
use taberna_tests::tools::{Background, external};
use taberna_tests::*;

#[test]
#[ignore = "needs haproxy; run tests/run"]
fn replicas_agree_on_etags_log_the_true_client_and_lose_nothing_while_one_upgrades() {
    let replicas =
        [0, 1].map(|_| Setup::new().with("proxy_protocol", true).with("trusted_proxies", "['127.0.0.1']").start());
    set_mtime(&replicas[0].path("www/index.html"), std::time::UNIX_EPOCH);
    let front = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let target = Target::new(front.local_addr().unwrap(), "localhost").with_source_address("127.0.3.3");
    let configuration = format!(
        "listen front\n bind fd@0\n mode tcp\n balance roundrobin\n timeout client 1m\n timeout server 1m\n timeout connect 1m\n \
         server a {} send-proxy check\n server b {} send-proxy-v2 check\n",
        replicas[0].address, replicas[1].address
    );
    let mut haproxy = external("haproxy");
    haproxy.args(["-db", "-f"]).arg(replicas[0].write("haproxy.cfg", format!("global\n maxconn 100\n{configuration}")));
    let _haproxy = Background(haproxy.stdin(OwnedFd::from(front)).spawn().unwrap());

    let mut etags = std::collections::BTreeSet::new();
    std::thread::scope(|scope| {
        let upgrades = scope.spawn(|| (0..3).for_each(|_| drop(replicas[0].run_command("upgrade"))));
        for (round, protocol) in
            [H1, H2].into_iter().cycle().enumerate().take_while(|(round, _)| *round < 20 || !upgrades.is_finished())
        {
            match target.connect(protocol).unwrap().send("/") {
                Ok(response) => drop(etags.insert((response.status, response.header("etag")))),
                Err(error) => assert!(error.is::<client::Unprocessed>(), "request {round}: {error:#}"),
            }
        }
    });
    assert!(etags.len() == 1 && etags.first().unwrap().0 == 200, "{etags:?}");
    for replica in &replicas {
        assert!(
            replica
                .access_log("access.log", 3)
                .iter()
                .all(|line| line["remote"].as_str().unwrap().starts_with("127.0.3.3:"))
        );
    }
}
