//! sd_notify.

use std::os::unix::net::UnixDatagram;

use taberna_tests::*;

#[test]
fn the_service_manager_hears_of_each_state_and_gets_its_watchdog_pings() {
    let setup = Setup::new();
    let manager = UnixDatagram::bind(setup.path("notify")).unwrap();
    manager.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    setup.save();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", "WATCHDOG_PID=$$ exec \"$0\""]).arg(tools::binary()).current_dir(setup.path(""));
    shell.env("NOTIFY_SOCKET", setup.path("notify")).env("WATCHDOG_USEC", "3000000");
    let mut server = setup.launch(shell);
    let hear = |wanted: &str| loop {
        let mut buffer = [0; 1024];
        let length = manager.recv(&mut buffer).unwrap();
        let message = String::from_utf8_lossy(&buffer[..length]).into_owned();
        if message.starts_with(wanted) {
            return message;
        }
        assert!(message.starts_with("WATCHDOG=1"), "{message} came before {wanted}");
    };
    hear("READY=1");
    for command in ["reload", "upgrade"] {
        server.run_command(command);
        assert_contains(hear("RELOADING=1"), "MONOTONIC_USEC=");
        hear("READY=1");
    }
    hear("WATCHDOG=1");

    server.blocks = "[[vhots]]".into();
    tools::exits_with(1, &mut server.taberna(&["reload"]));
    hear("RELOADING=1");
    assert_contains(hear("READY=1"), "vhots");
    server.stop();
    hear("STOPPING=1");
}
