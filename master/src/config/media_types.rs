//! `mime.types` files, in Apache's format or in nginx's `types { … }`.

use std::collections::BTreeMap;

/// Lower-case extension to media type. Of two lines with one extension, the later wins.
pub fn parse(text: &str) -> Result<BTreeMap<String, String>, String> {
    let lines = (1..).zip(text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()));
    let lines: Vec<(usize, &str)> = lines.filter(|(_, line)| !line.is_empty()).collect();
    let is_nginx = lines
        .first()
        .and_then(|(_, line)| line.strip_prefix("types"))
        .is_some_and(|rest| rest.is_empty() || rest.trim_start().starts_with('{'));

    let mut table = BTreeMap::new();
    let mut current: Option<String> = None;
    for (index, &(number, line)) in lines.iter().enumerate() {
        let line = if is_nginx {
            line[if index == 0 { "types".len() } else { 0 }..].replace(['{', '}'], " ").replace(';', " ; ")
        } else {
            format!("{line} ;")
        };
        for word in line.split_whitespace() {
            match &current {
                _ if word == ";" => current = None,
                None if is_media_type(word) => current = Some(word.to_owned()),
                Some(media_type) if !word.contains(['/', '=', ';', ',']) => {
                    table.insert(word.trim_start_matches('.').to_ascii_lowercase(), media_type.clone());
                }
                _ => {
                    return Err(format!(
                        "line {number}: {word:?} does not belong there; write a media type and its extensions, as in `text/html html htm`"
                    ));
                }
            }
        }
    }
    Ok(table)
}

fn is_media_type(word: &str) -> bool {
    let is_token = |token: &str| {
        !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!$%&'*+-.^_`|~".contains(&byte))
    };
    let is_pair = |text: &str, separator| text.split_once(separator).is_some_and(|(a, b)| is_token(a) && is_token(b));
    let mut parts = word.split(';');
    parts.next().is_some_and(|essence| is_pair(essence, '/')) && parts.all(|parameter| is_pair(parameter, '='))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_line_the_wrong_way_round_is_refused_with_its_number() {
        assert!(parse("# types\ntext/plain txt\nhtml text/html\n").unwrap_err().starts_with("line 3: \"html\""));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn both_formats_read_the_same(table in prop::collection::btree_map("[a-z0-9]{1,5}", "[a-z]{1,5}/[a-z.+-]{1,9}", 0..6)) {
            let apache: String = table.iter().map(|(extension, kind)| format!("{kind}\t.{}  # note\n", extension.to_uppercase())).collect();
            let nginx: String = table.iter().map(|(extension, kind)| format!("  {kind}\n    {extension};\n")).collect();
            prop_assert_eq!(&parse(&apache).unwrap(), &table);
            prop_assert_eq!(&parse(&format!("\ntypes {{\n{nginx}}}")).unwrap(), &table);
        }
    }
}
