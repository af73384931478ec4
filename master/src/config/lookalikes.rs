//! Finds Unicode characters that cannot be seen, or that look like an ASCII space or quote.
//!
//! They get into a configuration when text is copied from a web page or a word processor. The line then looks right,
//! so a message has to point the character out.

/// Characters that get the same message.
struct CharacterClass {
    characters: &'static str,
    description: &'static str,
    remedy: &'static str,
}

const NON_BREAKING_SPACES: CharacterClass = CharacterClass {
    characters: "\u{a0}\u{2007}\u{202f}",
    description: "a non-breaking space",
    remedy: "type an ordinary space there",
};
const TYPOGRAPHIC_SPACES: CharacterClass = CharacterClass {
    characters: "\u{2002}\u{2003}\u{2009}\u{200a}\u{3000}",
    description: "a typographic space",
    remedy: "type an ordinary space there",
};
const ZERO_WIDTH_CHARACTERS: CharacterClass = CharacterClass {
    characters: "\u{ad}\u{200b}\u{200e}\u{200f}\u{2060}\u{feff}",
    description: "an invisible character",
    remedy: "delete it",
};
const TYPOGRAPHIC_QUOTES: CharacterClass =
    CharacterClass { characters: "“”„‘’", description: "a typographic quote", remedy: "type \" there" };

/// Describes the first unusual space or zero-width character in `line`, if it has one.
pub fn describe_invisible(line: &str) -> Option<String> {
    describe_first(line, &[NON_BREAKING_SPACES, TYPOGRAPHIC_SPACES, ZERO_WIDTH_CHARACTERS])
}

/// Does the same as [`describe_invisible`], and also looks for typographic quotes. Those are harmless inside a string,
/// so this is only for a line with a syntax error.
pub fn describe_invisible_or_quote(line: &str) -> Option<String> {
    describe_first(line, &[NON_BREAKING_SPACES, TYPOGRAPHIC_SPACES, ZERO_WIDTH_CHARACTERS, TYPOGRAPHIC_QUOTES])
}

/// Describes the first character of `line` that is in one of `classes`. A `#` is taken for the start of a comment,
/// and ends the search.
fn describe_first(line: &str, classes: &[CharacterClass]) -> Option<String> {
    for (index, character) in line.chars().enumerate() {
        if character == '#' {
            break;
        }
        if let Some(class) = classes.iter().find(|class| class.characters.contains(character)) {
            let column = index + 1;
            let code_point = u32::from(character);
            return Some(format!("column {column} is {} (U+{code_point:04X}); {}", class.description, class.remedy));
        }
    }
    None
}
