//! Guesses what the operator meant by an unknown key or name.

/// A candidate is suggested only if its Jaro-Winkler similarity, which goes from 0 to 1, is above this.
const SIMILARITY_THRESHOLD: f64 = 0.8;
/// A candidate that contains the whole word counts as at least this similar, as `read_timeout` does for `timeout`.
const MIN_SUBSTRING_SIMILARITY: f64 = 0.85;
/// A shorter word is part of too many candidates for that to mean anything.
const MIN_SUBSTRING_LENGTH: usize = 3;

/// Returns what the operator should do about `unknown_key`.
///
/// `table_keys` are the valid keys of the table that it was found in. `all_keys` are the full names of all valid
/// keys, such as `server.process.workers`.
pub fn advice_for_unknown_key(unknown_key: &str, table_keys: &[&str], all_keys: &[String]) -> String {
    let mut tables_with_key = Vec::new();
    for full_name in all_keys {
        let (table, key) = full_name.rsplit_once('.').unwrap_or(("", full_name));
        if key == unknown_key {
            tables_with_key.push(describe_table(table));
        }
    }
    if !tables_with_key.is_empty() {
        return format!("it belongs in {}", tables_with_key.join(" or "));
    }
    match closest_match(unknown_key, table_keys) {
        Some(key) => format!("did you mean {key}?"),
        None => format!("remove it, or use one of: {}", table_keys.join(", ")),
    }
}

/// Returns a table's header as it is written in a file. The top level has no header, and is described in words.
fn describe_table(full_name: &str) -> String {
    match full_name {
        "" => "the top of the main file, before any table".to_owned(),
        "vhost" | "tenant" | "vhost.headers" => format!("[[{full_name}]]"),
        _ => format!("[{full_name}]"),
    }
}

/// Returns the candidate that is most like `word`, if `word` could be a typing error for it.
pub fn closest_match<'a>(word: &str, candidates: &[&'a str]) -> Option<&'a str> {
    let word = word.to_lowercase().replace('-', "_");
    let similar_candidates =
        candidates.iter().copied().filter(|candidate| similarity(&word, candidate) > SIMILARITY_THRESHOLD);
    similar_candidates.max_by(|a, b| similarity(&word, a).total_cmp(&similarity(&word, b)))
}

fn similarity(word: &str, candidate: &str) -> f64 {
    let similarity = strsim::jaro_winkler(word, candidate);
    if word.len() >= MIN_SUBSTRING_LENGTH && candidate.contains(word) {
        MIN_SUBSTRING_SIMILARITY.max(similarity)
    } else {
        similarity
    }
}
