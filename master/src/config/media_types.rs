//! Parses `mime.types` files, which map file extensions to media types.
//!
//! In Apache's format each line is one entry, such as `text/html html htm`. In nginx's format the entries are inside
//! `types { … }`. Each ends with a semicolon, and may span several lines.

use std::collections::BTreeMap;

/// The first word of a file in nginx's format.
const NGINX_KEYWORD: &str = "types";
/// The characters other than letters and digits that a token may have (RFC 9110 §5.6.2). `#` is left out, because it
/// starts a comment here.
const TOKEN_PUNCTUATION: &[u8] = b"!$%&'*+-.^_`|~";

/// A line that is not empty, without its comment and the white space around it.
struct Line<'a> {
    number: usize,
    text: &'a str,
}

/// Returns the media type of each extension. The extensions are in lower case, without a leading dot. If two entries
/// have the same extension, the later one wins.
pub fn parse_media_types(text: &str) -> Result<BTreeMap<String, String>, String> {
    let mut lines = non_empty_lines(text);
    let mut is_nginx_format = false;
    if let Some(first_line) = lines.first_mut()
        && let Some(after_keyword) = strip_nginx_keyword(first_line.text)
    {
        is_nginx_format = true;
        first_line.text = after_keyword;
    }

    let mut types_by_extension = BTreeMap::new();
    // This is the media type of the entry that is being read, and None between entries.
    let mut current_type: Option<String> = None;
    for Line { number, text } in lines {
        // Both formats are turned into a series of words, in which a lone `;` ends an entry.
        let words =
            if is_nginx_format { text.replace(['{', '}'], " ").replace(';', " ; ") } else { format!("{text} ;") };
        for word in words.split_whitespace() {
            if word == ";" {
                current_type = None;
                continue;
            }
            match &current_type {
                None if is_media_type(word) => current_type = Some(word.to_owned()),
                Some(media_type) if is_extension(word) => {
                    let extension = word.trim_start_matches('.').to_ascii_lowercase();
                    types_by_extension.insert(extension, media_type.clone());
                }
                _ => {
                    return Err(format!(
                        "line {number}: {word:?} does not belong there; write a media type and its extensions, as in `text/html html htm`"
                    ));
                }
            }
        }
    }
    Ok(types_by_extension)
}

fn non_empty_lines(text: &str) -> Vec<Line<'_>> {
    let mut lines = Vec::new();
    for (index, line) in text.lines().enumerate() {
        let without_comment = line.split('#').next().unwrap_or_default().trim();
        if !without_comment.is_empty() {
            lines.push(Line { number: index + 1, text: without_comment });
        }
    }
    lines
}

/// Returns the rest of `first_line` if it opens a `types` block. The opening brace may be on a later line.
fn strip_nginx_keyword(first_line: &str) -> Option<&str> {
    let after_keyword = first_line.strip_prefix(NGINX_KEYWORD)?;
    let opens_block = after_keyword.is_empty() || after_keyword.trim_start().starts_with('{');
    opens_block.then_some(after_keyword)
}

fn is_extension(word: &str) -> bool {
    !word.contains(['/', '=', ';', ','])
}

/// Returns whether `word` is `type/subtype`, followed by any number of `;name=value`.
fn is_media_type(word: &str) -> bool {
    let mut parts = word.split(';');
    let has_type_and_subtype = parts.next().is_some_and(|first_part| is_token_pair(first_part, '/'));
    has_type_and_subtype && parts.all(|parameter| is_token_pair(parameter, '='))
}

fn is_token_pair(text: &str, separator: char) -> bool {
    text.split_once(separator).is_some_and(|(left, right)| is_token(left) && is_token(right))
}

fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || TOKEN_PUNCTUATION.contains(&byte))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_line_the_wrong_way_round_is_refused_with_its_number() {
        let error = parse_media_types("# types\ntext/plain txt\nhtml text/html\n").unwrap_err();
        assert!(error.starts_with("line 3: \"html\""));
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn both_formats_read_the_same(
            table in prop::collection::btree_map("[a-z0-9]{1,5}", "[a-z]{1,5}/[a-z.+-]{1,9}", 0..6),
        ) {
            let mut apache_entries = String::new();
            let mut nginx_entries = String::new();
            for (extension, media_type) in &table {
                apache_entries += &format!("{media_type}\t.{}  # note\n", extension.to_uppercase());
                nginx_entries += &format!("  {media_type}\n    {extension};\n");
            }
            prop_assert_eq!(&parse_media_types(&apache_entries).unwrap(), &table);
            prop_assert_eq!(&parse_media_types(&format!("\ntypes {{\n{nginx_entries}}}")).unwrap(), &table);
        }
    }
}
