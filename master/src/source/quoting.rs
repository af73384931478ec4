//! Quotes text for a generated TOML file, or for a shell command that the operator will paste.

use std::path::Path;

/// Returns `text` as a TOML string, with its double quotes.
pub fn toml_string(text: &str) -> String {
    // A JSON string is a valid TOML string, except that TOML also needs the DEL character to be escaped.
    let json_string = serde_json::Value::from(text).to_string();
    json_string.replace('\u{7f}', "\\u007f")
}

/// Returns `path` as one word of a shell command. It is put in single quotes only if it needs them.
pub fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    let is_safe = text.chars().all(|character| character.is_ascii_alphanumeric() || "/._-:".contains(character));
    if is_safe { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
