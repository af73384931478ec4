//! Tells the compiler which commit is being built, for `--version` and `status`.
//!
//! It sets `TABERNA_COMMIT`, unless the environment has that already. The value is empty outside a Git checkout.

use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-env-changed=TABERNA_COMMIT");
    let commit = std::env::var("TABERNA_COMMIT").ok().or_else(checked_out_commit).unwrap_or_default();
    println!("cargo::rustc-env=TABERNA_COMMIT={commit}");
}

fn checked_out_commit() -> Option<String> {
    // Without this check, sources that were unpacked inside another project's checkout would get that project's commit.
    if !Path::new("../.git").exists() {
        return None;
    }
    // The reflog of HEAD grows with each commit and each checkout. Cargo would rebuild every time for a missing file.
    for name in ["HEAD", "logs/HEAD"] {
        let path = git(&["rev-parse", "--git-path", name])?;
        if Path::new(&path).exists() {
            println!("cargo::rerun-if-changed={path}");
        }
    }
    git(&["rev-parse", "--short=7", "HEAD"])
}

/// Returns what git prints, or None if it is not installed or fails.
fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").args(arguments).output().ok()?;
    if !output.status.success() {
        println!("cargo::warning=the version will lack its commit: {}", String::from_utf8_lossy(&output.stderr).trim());
        return None;
    }
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
