//! The version of this binary, as `--version` and `status` show it.

use std::sync::LazyLock;

/// The number of the release. A package build may set its own.
const RELEASE: &str = match option_env!("TABERNA_VERSION") {
    Some(version) if !version.is_empty() => version,
    _ => env!("CARGO_PKG_VERSION"),
};
/// The short hash of the commit, from `build.rs`. It is empty if the sources were not a Git checkout.
const COMMIT: &str = env!("TABERNA_COMMIT");

/// Returns text such as `0.2.0 (commit 1a2b3c4)`. `packaging/build-deb` parses it.
pub fn for_command_line() -> &'static str {
    static TEXT: LazyLock<String> = LazyLock::new(|| match COMMIT {
        "" => RELEASE.to_owned(),
        commit => format!("{RELEASE} (commit {commit})"),
    });
    &TEXT
}

/// Returns one word such as `0.2.0+g1a2b3c4.5d6e7f80`, for `status`, the error log and the metrics.
///
/// `build_id` is the start of the linker's build ID, which tells two builds of one commit apart.
pub fn for_status(build_id: Option<u32>) -> String {
    match (COMMIT, build_id) {
        ("", None) => RELEASE.to_owned(),
        ("", Some(build_id)) => format!("{RELEASE}+{build_id:08x}"),
        (commit, None) => format!("{RELEASE}+g{commit}"),
        (commit, Some(build_id)) => format!("{RELEASE}+g{commit}.{build_id:08x}"),
    }
}
