//! Finds the files that the main configuration file names in its `include` key.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::table::{ParseResult, Table};
use super::values;

/// Reads `include` from the top level of the main file, and returns the files to read, in order.
///
/// Patterns may overlap, and may match the main file. Each path is returned only once, and the main file's not at
/// all. Paths are compared without resolving symlinks or `..`.
pub fn included_files(top_level: &mut Table) -> Vec<PathBuf> {
    let working_directory = top_level.context.working_directory;
    let main_file = &top_level.document.path;
    let main_file_directory = working_directory.join(main_file.parent().unwrap_or(Path::new("")));
    let matches_per_pattern = top_level
        .get_list("include", |value| expand_pattern(&main_file_directory, values::string(value)?))
        .unwrap_or_default();

    let mut seen = HashSet::from([normalize(&working_directory.join(main_file))]);
    let mut files = Vec::new();
    for path in matches_per_pattern.into_iter().flatten() {
        let is_new = seen.insert(normalize(&path));
        if is_new {
            files.push(path);
        }
    }
    files
}

/// Removes `.` components and surplus slashes.
fn normalize(path: &Path) -> PathBuf {
    path.components().collect()
}

/// Returns whether `text` has a character with a special meaning in a glob pattern.
pub fn has_wildcard(text: &str) -> bool {
    text.contains(['*', '?', '['])
}

/// Returns the files that match `pattern`, in the order of their names. A relative pattern starts at `directory`.
///
/// A pattern with wildcards may match nothing. A plain path is returned even if the file is missing, so that opening
/// it gives a fault.
fn expand_pattern(directory: &Path, pattern: &str) -> ParseResult<Vec<PathBuf>> {
    if !has_wildcard(pattern) {
        return Ok(vec![directory.join(pattern)]);
    }
    let directory = directory.to_str().ok_or("the file's folder has a name that is not UTF-8; rename it")?;
    let full_pattern = if pattern.starts_with('/') {
        pattern.to_owned()
    } else {
        format!("{}/{pattern}", glob::Pattern::escape(directory))
    };
    let matches = glob::glob(&full_pattern).map_err(|error| format!("{pattern:?} is not a pattern: {}", error.msg))?;
    let mut paths = matches
        .collect::<Result<Vec<PathBuf>, _>>()
        .map_err(|error| format!("cannot list {:?}: {}", error.path(), error.error()))?;
    // Dotfiles are skipped, because editors keep their locks and backup copies in them.
    paths.retain(|path| !is_dotfile(path) && !path.is_dir());
    Ok(paths)
}

fn is_dotfile(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}
