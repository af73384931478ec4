//! [`Setup`] builds a configuration and its files in a temporary folder. [`Server`] is the real binary running on them.
//!
//! Paths are relative to the temporary folder, unless a method says otherwise. A change of the configuration reaches
//! `taberna.toml` only with [`Setup::save`], which [`Setup::taberna`] calls. Dropping a [`Server`] kills its processes,
//! and fails the test if the error log shows an unexpected panic or exit of a child.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::{self, File, Permissions};
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::SystemTime;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::pki::{self, Identity};
use crate::process::Process;
use crate::tools::{self, succeed};
use crate::{Connection, Protocol, Request, Response, Target, wait_for, wait_until};

/// A worker reads a file anew for each request until the file is two seconds old. This adds a margin to that.
const SETTLED_AGE_MILLIS: u128 = 2100;
/// The uid and gid that stand for an ordinary user when the tests run as root.
const UNPRIVILEGED_ID: u32 = 61_000;
/// How many of the error log's last lines a failing test prints.
const MAX_PRINTED_LOG_LINES: usize = 30;

/// A configuration and its files. It starts with one vhost, `localhost`, whose root `www` has an `index.html`.
pub struct Setup {
    folder: TempDir,
    /// The dotted keys under `[server]`, each with its value in TOML.
    keys: BTreeMap<String, String>,
    /// More lines of TOML for the first vhost. `None` leaves that vhost out.
    pub vhost: Option<String>,
    /// The TOML that follows the first vhost, such as more `[[vhost]]` and `[[tenant]]` blocks.
    pub blocks: String,
    /// The first vhost's certificate and key.
    pub identity: Identity,
    /// The binary to run.
    pub program: PathBuf,
}

/// A running taberna. It dereferences to its [`Setup`], so a test can change files and configuration while it runs.
pub struct Server {
    setup: Setup,
    /// The master process. It leads a process group, which contains all its children.
    child: Child,
    /// The HTTPS listener's address, or the plain listener's if there is no HTTPS.
    pub address: SocketAddr,
    /// Unless this is set, a child that exits unexpectedly fails the test, whatever the test is about.
    pub expects_child_crashes: bool,
    /// Unless this is set, a panic in the server fails the test.
    pub expects_panics: bool,
}

impl Default for Setup {
    fn default() -> Self {
        Self::new()
    }
}

impl Setup {
    pub fn new() -> Self {
        crate::failure::start_recording();
        // Workers run as other users, and have to read what tests write.
        nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
        let folder = tempfile::Builder::new()
            .prefix("taberna-test-")
            .permissions(Permissions::from_mode(0o755))
            .tempdir()
            .unwrap();
        let identity = pki::issue(&["localhost", "a.test", "127.0.0.1"]);
        let setup = Self {
            folder,
            keys: BTreeMap::new(),
            vhost: Some(String::new()),
            blocks: String::new(),
            identity,
            program: tools::binary(),
        };
        setup.install("site", &setup.identity);
        setup.write("ca.pem", pki::ca_pem());
        setup.put("index.html", "<h1>home</h1>");
        setup
            .with("listen", "['127.0.0.1:0']")
            .with("access_log", "'access.log'")
            .with("process.workers", 2)
            .with("process.control_socket", "'control'")
            .with("process.sandbox", "'required'")
    }

    /// Sets a key under `[server]` to a TOML value.
    pub fn with(mut self, key: &str, value: impl Display) -> Self {
        self.set(key, value);
        self
    }

    pub fn set(&mut self, key: &str, value: impl Display) {
        self.keys.insert(key.to_owned(), value.to_string());
    }

    pub fn unset(&mut self, key: &str) {
        self.keys.remove(key);
    }

    /// Turns on the plain listener and `http.sock`.
    pub fn with_proxy_listeners(self) -> Self {
        let plain = self.with("plain.enabled", true).with("plain.listen", "['127.0.0.1:0']");
        plain.with("unix.enabled", true).with("unix.path", "'http.sock'").with("unix.mode", "0o666")
    }

    /// Runs `check`, which must pass, and returns all that it printed.
    #[track_caller]
    pub fn check(&self) -> String {
        tools::exits_with(0, &mut self.taberna(&["check"]))
    }

    pub fn with_vhost(mut self, lines: &str) -> Self {
        self.vhost = Some(lines.to_owned());
        self
    }

    /// Adds a vhost whose root, certificate and home page are named after it.
    pub fn add_site(&mut self, name: &str, lines: &str) -> Identity {
        let identity = pki::issue(&[name]);
        self.install(name, &identity);
        self.write(&format!("{name}/index.html"), name);
        self.blocks += &format!(
            "[[vhost]]\nserver_names = ['{name}']\ndocument_root = '{name}'\ntls = {{ cert = '{name}.crt', key = '{name}.key' }}\n{lines}\n"
        );
        identity
    }

    /// Adds a tenant with the vhost `NAME.test`, a root of mode 0700 and an access log of its own. `lines` go into the
    /// `[[tenant]]` block.
    pub fn add_tenant(&mut self, name: &str, uid: u32, lines: &str) -> Identity {
        let identity = self.add_site(&format!("{name}.test"), &format!("tenant = '{name}'\naccess_log = '{name}.log'"));
        std::os::unix::fs::chown(self.path(&format!("{name}.test")), Some(uid), Some(uid)).unwrap();
        self.chmod(&format!("{name}.test"), 0o700);
        self.blocks += &format!("[[tenant]]\nname = '{name}'\nuser = {uid}\n{lines}\n");
        identity
    }

    /// Writes the certificate chain to `STEM.crt` and the key to `STEM.key`.
    pub fn install(&self, stem: &str, identity: &Identity) {
        self.write(&format!("{stem}.crt"), &identity.chain);
        self.write(&format!("{stem}.key"), identity.key.serialize_pem());
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join(relative)
    }

    pub fn write(&self, relative: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    /// Writes a file under the first vhost's root.
    pub fn put(&self, relative: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        self.write(&format!("www/{relative}"), bytes)
    }

    /// Writes a sparse file of zeros under the first vhost's root.
    pub fn put_sparse(&self, relative: &str, length: u64) -> PathBuf {
        let path = self.put(relative, "");
        File::options().write(true).open(&path).unwrap().set_len(length).unwrap();
        path
    }

    /// Waits until a file under the first vhost's root is old enough for a worker to trust its cached copy.
    pub fn await_settled(&self, relative: &str) {
        let written = fs::metadata(self.path("www").join(relative)).unwrap().modified().unwrap();
        wait_until("the file to settle", || written.elapsed().is_ok_and(|age| age.as_millis() > SETTLED_AGE_MILLIS));
    }

    /// Returns a file's text, or an empty string if the file cannot be read.
    pub fn read(&self, relative: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(relative)).unwrap_or_default()).into_owned()
    }

    pub fn chmod(&self, relative: &str, mode: u32) {
        fs::set_permissions(self.path(relative), Permissions::from_mode(mode)).unwrap();
    }

    /// Makes or replaces a symlink atomically.
    pub fn link(&self, relative: &str, target: impl AsRef<Path>) {
        std::os::unix::fs::symlink(target, self.path(".link")).unwrap();
        fs::rename(self.path(".link"), self.path(relative)).unwrap();
    }

    /// Replaces `bin/taberna` atomically with `bytes`, and makes it the binary that later commands run.
    pub fn install_program(&mut self, bytes: &[u8]) {
        // `install` writes the executable. If this process wrote it, another test's child could inherit the descriptor,
        // and executing the file would fail with ETXTBSY.
        let draft = self.write("bin/draft", bytes);
        succeed(Command::new("install").arg(draft).arg(self.path("bin/new")));
        self.program = self.path("bin/taberna");
        fs::rename(self.path("bin/new"), &self.program).unwrap();
    }

    /// Replaces `taberna.toml` atomically with the current configuration.
    pub fn save(&self) {
        let keys: String = self.keys.iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        let format_first_vhost = |lines| {
            format!(
                "[[vhost]]\nserver_names = ['localhost', 'a.test', '127.0.0.1']\ndocument_root = 'www'\ntls = {{ cert = 'site.crt', key = 'site.key' }}\n{lines}\n"
            )
        };
        let first_vhost = self.vhost.as_ref().map(format_first_vhost).unwrap_or_default();
        let draft = self.write(".draft", format!("[server]\n{keys}{first_vhost}{}", self.blocks));
        fs::rename(draft, self.path("taberna.toml")).unwrap();
    }

    /// Saves the configuration, and returns a command that runs the binary in the temporary folder.
    pub fn taberna(&self, arguments: &[&str]) -> Command {
        self.save();
        let mut command = Command::new(&self.program);
        command.args(arguments).current_dir(self.folder.path()).env("XDG_STATE_HOME", self.path("state"));
        command
    }

    /// Gives the folder to an ordinary user, and returns a command that runs a copy of the binary as that user.
    pub fn without_root(&mut self, arguments: &[&str]) -> Command {
        self.install_program(&fs::read(tools::binary()).unwrap());
        let mut command = self.taberna(arguments);
        if nix::unistd::geteuid().is_root() {
            succeed(
                Command::new("chown").arg("-R").arg(format!("{UNPRIVILEGED_ID}:{UNPRIVILEGED_ID}")).arg(self.path("")),
            );
            command.uid(UNPRIVILEGED_ID).gid(UNPRIVILEGED_ID);
        }
        command
    }

    pub fn start(self) -> Server {
        let command = self.taberna(&[]);
        self.launch(command)
    }

    /// Runs `command` until its log says that it is ready.
    pub fn launch(self, command: Command) -> Server {
        let child = self.spawn(command);
        let mut server = Server {
            setup: self,
            child,
            address: ([0; 4], 0).into(),
            expects_child_crashes: false,
            expects_panics: false,
        };
        server.await_ready(1);
        server.address = server.find_listener("https").or(server.find_listener("http")).unwrap_or(server.address);
        server
    }

    fn spawn(&self, mut command: Command) -> Child {
        let file = |name| File::options().create(true).append(true).open(self.path(name)).unwrap();
        command.stdin(Stdio::null()).stdout(file("stdout")).stderr(file("stderr")).process_group(0).spawn().unwrap()
    }
}

impl Server {
    /// Starts the server again, after its master has exited. The configuration must have fixed ports, because `address`
    /// is not updated.
    pub fn restart(&mut self) {
        let starts = self.error_log().matches("msg=ready").count();
        let group = nix::unistd::Pid::from_raw(self.master().0);
        let has_orphans = || {
            let listing = succeed(Command::new("ps").args(["-eo", "pgid=,stat="]));
            listing.lines().any(|line| {
                let is_in_group = line.split_whitespace().next() == Some(&group.to_string());
                let is_zombie = line.contains('Z');
                is_in_group && !is_zombie
            })
        };
        wait_until("its children to leave", || !has_orphans());
        self.child = self.setup.spawn(self.taberna(&[]));
        self.await_ready(starts + 1);
    }

    /// Waits until the error log has `count` "ready" lines. Each start adds one.
    fn await_ready(&mut self, count: usize) {
        wait_until("the server to be ready", || {
            assert!(self.child.try_wait().unwrap().is_none(), "the server has exited");
            self.error_log().matches("msg=ready").count() >= count
        });
    }

    pub fn master(&self) -> Process {
        Process(self.child.id() as i32)
    }

    pub fn signal(&self, signal: Signal) {
        self.master().signal(signal);
    }

    /// Returns the address of the newest listener that serves `https`, `http`, `redirect` or `metrics`.
    pub fn listener(&self, serves: &str) -> SocketAddr {
        self.find_listener(serves).unwrap()
    }

    fn find_listener(&self, serves: &str) -> Option<SocketAddr> {
        let parse_address = |line: &str| {
            let line = line.strip_suffix(&format!(" serves={serves}"))?;
            let (_, address) = line.split_once("msg=listening addr=")?;
            address.parse().ok()
        };
        self.error_log().lines().rev().find_map(parse_address)
    }

    pub fn target(&self) -> Target {
        self.target_for("localhost")
    }

    pub fn target_for(&self, name: &str) -> Target {
        Target::new(self.address, name)
    }

    pub fn url(&self, path: &str) -> String {
        format!("https://localhost:{}{path}", self.address.port())
    }

    #[track_caller]
    pub fn connect(&self, protocol: Protocol) -> Connection {
        self.target().connect(protocol).unwrap()
    }

    /// Sends one request on a new connection.
    #[track_caller]
    pub fn get(&self, protocol: Protocol, request: impl Into<Request>) -> Response {
        self.target().fetch(protocol, request.into()).unwrap_or_else(|error| panic!("{protocol:?}: {error:#}"))
    }

    /// Opens one connection for each protocol.
    pub fn connections(&self) -> Vec<Connection> {
        crate::ALL.map(|protocol| self.connect(protocol)).into()
    }

    /// Opens one connection to the plain listener and one to `http.sock`.
    pub fn proxy_connections(&self) -> [Connection; 2] {
        let unix = std::os::unix::net::UnixStream::connect(self.path("http.sock")).unwrap();
        [Target::new(self.listener("http"), "localhost").plain(), Connection::plain(unix, "localhost")]
    }

    /// Returns the server's standard error, followed by the file `error.log` if that exists.
    pub fn error_log(&self) -> String {
        self.read("stderr") + &self.read("error.log")
    }

    /// Waits until `text` occurs at least `count` times in the error log.
    #[track_caller]
    pub fn await_log(&self, text: &str, count: usize) {
        wait_until(&format!("{count} of {text:?} in the error log"), || {
            self.error_log().matches(text).count() >= count
        });
    }

    /// Waits until the access log `file` has at least `count` lines, and returns all its lines as JSON.
    #[track_caller]
    pub fn access_log(&self, file: &str, count: usize) -> Vec<Value> {
        let text =
            wait_for("access log lines", || Some(self.read(file)).filter(|text| text.matches('\n').count() >= count));
        // The last line is incomplete if the server is still writing it.
        text.split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// Saves the configuration and runs a control command, which must succeed.
    #[track_caller]
    pub fn run_command(&self, command: &str) -> String {
        succeed(&mut self.taberna(&[command]))
    }

    /// Returns the output of `taberna status --json`. It does not save the configuration.
    pub fn status(&self) -> Value {
        let mut command = Command::new(tools::binary());
        serde_json::from_str(&succeed(command.args(["status", "--json"]).current_dir(self.path("")))).unwrap()
    }

    /// Returns the processes whose entry in [`Self::status`] has all the `wanted` keys and values.
    pub fn processes(&self, wanted: &[(&str, &str)]) -> Vec<Process> {
        let status = self.status();
        let all = status["processes"].as_array().unwrap();
        let matching = all.iter().filter(|process| wanted.iter().all(|(key, value)| process[key] == *value));
        matching.map(|process| Process(process["pid"].as_i64().unwrap() as i32)).collect()
    }

    pub fn workers(&self) -> Vec<Process> {
        self.processes(&[("role", "worker"), ("state", "serving")])
    }

    pub fn worker_of(&self, tenant: &str) -> Process {
        wait_for("the tenant's worker", || {
            self.processes(&[("role", "worker"), ("tenant", tenant), ("state", "serving")]).pop()
        })
    }

    pub fn await_drained(&self) {
        wait_until("old workers to leave", || {
            ["draining", "stopping"].iter().all(|state| self.processes(&[("state", state)]).is_empty())
        });
    }

    /// Returns the value of one series on the metrics page, or 0 if the page lacks the series.
    pub fn metric(&self, series: &str) -> f64 {
        let page = Target::new(self.listener("metrics"), "localhost").plain().get("/metrics").text();
        page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok()).unwrap_or(0.0)
    }

    pub fn await_exit(&mut self) -> ExitStatus {
        wait_for("the master to exit", || self.child.try_wait().unwrap())
    }

    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        assert!(self.await_exit().success());
    }
}

impl Deref for Server {
    type Target = Setup;

    fn deref(&self) -> &Setup {
        &self.setup
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Setup {
        &mut self.setup
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let log = self.error_log();
        if self.child.try_wait().unwrap().is_none() {
            // A negative pid means the whole process group, so this also kills a worker that a test has stopped.
            Process(-self.master().0).signal(Signal::SIGKILL);
            // This only reaps the master. The test's result does not depend on it.
            _ = self.child.wait();
        }
        if std::thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- the end of the error log ---\n{}",
                lines[lines.len().saturating_sub(MAX_PRINTED_LOG_LINES)..].join("\n")
            );
            // The panic message is repeated, because CI may keep only the last lines of the output.
            eprintln!("--- the failure ---\n{}", crate::failure::last_message());
        } else {
            assert!(self.expects_panics || !log.contains("panicked"), "{log}");
            assert!(self.expects_child_crashes || !log.contains("a child died"), "{log}");
        }
    }
}

pub fn set_mtime(path: &Path, time: SystemTime) {
    File::open(path).unwrap().set_modified(time).unwrap();
}
