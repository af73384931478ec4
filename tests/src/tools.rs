//! Finds and runs the programs that tests need: the taberna binary, and third-party clients and tools.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::LazyLock;

/// The folder with the binary and the examples. If `TABERNA_BUILD` does not name one, cargo builds them on first use.
static BUILD_FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(folder) = std::env::var_os("TABERNA_BUILD") {
        return folder.into();
    }
    // Test executables lie in PROFILE/deps.
    let folder = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(repository()).args(["build", "--quiet", "--workspace", "--bins", "--examples"]);
    // Build scripts watch these variables, and would run again if cargo inherited them.
    for (name, _) in std::env::vars() {
        if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    if folder.ends_with("release") {
        cargo.arg("--release");
    }
    succeed(&mut cargo);
    folder
});

/// A child process that is killed when this value is dropped.
pub struct Background(pub Child);

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

pub fn binary() -> PathBuf {
    BUILD_FOLDER.join("taberna")
}

pub fn example(name: &str) -> Command {
    Command::new(BUILD_FOLDER.join("examples").join(name))
}

/// Returns a command for a program that `tests/run` installs.
#[track_caller]
pub fn external(name: &str) -> Command {
    let cache = std::env::var_os("TABERNA_TOOLS")
        .map(PathBuf::from)
        .expect("TABERNA_TOOLS is not set: run this test through tests/run");
    let folders = [cache.join("bin"), cache.join("venv/bin"), "/usr/bin".into(), "/usr/sbin".into()];
    let found = folders.iter().map(|folder| folder.join(name)).find(|path| path.exists());
    Command::new(found.unwrap_or_else(|| panic!("{name} is not installed: run this test through tests/run")))
}

/// Returns a command for one of the scripts in `tests/python`.
pub fn python(script: &str) -> Command {
    let mut command = external("python3");
    command.arg("-B").arg(repository().join("tests/python").join(script));
    command
}

/// Returns the folder of the Rust toolchain's documentation, which serves as a large real site.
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

/// Asserts that a finished command has succeeded, and returns its standard output.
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

/// Returns the standard output followed by the standard error.
pub fn all_text(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

/// Returns the path of every regular file under `folder`, relative to it.
pub fn files_under(folder: &Path) -> Vec<String> {
    let listed = succeed(Command::new("find").arg(folder).args(["-type", "f", "-printf", "%P\n"]));
    listed.lines().map(str::to_owned).collect()
}

impl Drop for Background {
    fn drop(&mut self) {
        // These calls can fail only if the process is already gone, which is the aim.
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Returns the binary that `TABERNA_OTHER_BUILD` names for comparisons, such as the last release's.
pub fn other_build() -> Option<PathBuf> {
    std::env::var_os("TABERNA_OTHER_BUILD").map(|path| std::fs::canonicalize(path).expect("TABERNA_OTHER_BUILD"))
}

/// Returns the `[vhost.security]` block that a report of `check` suggests, or an empty string.
pub fn lines_to_paste(report: &str) -> String {
    let lines = report.lines().skip_while(|line| *line != "[vhost.security]").take_while(|line| !line.is_empty());
    lines.map(|line| format!("{line}\n")).collect()
}
