//! The programs that tests run: our binary, and clients that we did not write.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::LazyLock;

/// `TABERNA_BUILD` names a folder that is built already. Otherwise cargo builds one now.
static BUILD: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(folder) = std::env::var_os("TABERNA_BUILD") {
        return folder.into();
    }
    // Test executables lie in PROFILE/deps.
    let folder = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(repository()).args(["build", "--quiet", "--workspace", "--bins", "--examples"]);
    // Build scripts watch these, and would run again.
    for (name, _) in
        std::env::vars().filter(|(name, _)| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
    {
        cargo.env_remove(name);
    }
    succeed(cargo.args(folder.ends_with("release").then_some("--release")));
    folder
});

/// A process of ours that ends with the test.
pub struct Background(pub Child);

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

pub fn binary() -> PathBuf {
    BUILD.join("taberna")
}

pub fn example(name: &str) -> Command {
    Command::new(BUILD.join("examples").join(name))
}

/// A program that `tests/run` installs.
#[track_caller]
pub fn external(name: &str) -> Command {
    let cache = std::env::var_os("TABERNA_TOOLS")
        .map(PathBuf::from)
        .expect("TABERNA_TOOLS is not set: run this test through tests/run");
    let folders = [cache.join("bin"), cache.join("venv/bin"), "/usr/bin".into(), "/usr/sbin".into()];
    let found = folders.iter().map(|folder| folder.join(name)).find(|path| path.exists());
    Command::new(found.unwrap_or_else(|| panic!("{name} is not installed: run this test through tests/run")))
}

/// One of the scripts in `tests/python`.
pub fn python(script: &str) -> Command {
    let mut command = external("python3");
    command.arg("-B").arg(repository().join("tests/python").join(script));
    command
}

/// The toolchain's documentation: a real site.
pub fn rust_docs() -> PathBuf {
    let sysroot = std::env::var("TABERNA_SYSROOT")
        .unwrap_or_else(|_| succeed(Command::new("rustc").args(["--print", "sysroot"])));
    let docs = Path::new(sysroot.trim()).join("share/doc/rust/html");
    assert!(docs.join("book").is_dir(), "the Rust book is missing: rustup component add rust-docs");
    docs
}

#[track_caller]
pub fn require_root() {
    assert!(nix::unistd::geteuid().is_root(), "this test needs root: run it through tests/run");
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap();
    stdout_of_success(command, &output)
}

#[track_caller]
pub fn stdout_of_success(command: &Command, output: &Output) -> String {
    assert!(output.status.success(), "{command:?} ended with {}:\n{}", output.status, all_text(output));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// Runs a command that must exit with `code`, and returns all that it printed.
#[track_caller]
pub fn exits_with(code: i32, command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap();
    assert_eq!(output.status.code(), Some(code), "{command:?}:\n{}", all_text(&output));
    all_text(&output)
}

pub fn all_text(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

/// Every regular file under `folder`, relative to it.
pub fn files_under(folder: &Path) -> Vec<String> {
    let listed = succeed(Command::new("find").arg(folder).args(["-type", "f", "-printf", "%P\n"]));
    listed.lines().map(str::to_owned).collect()
}

impl Drop for Background {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// A binary to compare ours with, such as the last release's.
pub fn other_build() -> Option<PathBuf> {
    std::env::var_os("TABERNA_OTHER_BUILD").map(|path| std::fs::canonicalize(path).expect("TABERNA_OTHER_BUILD"))
}

/// The configuration that `check` has printed for pasting, if any.
pub fn lines_to_paste(report: &str) -> String {
    let lines = report.lines().skip_while(|line| *line != "[vhost.security]").take_while(|line| !line.is_empty());
    lines.map(|line| format!("{line}\n")).collect()
}
