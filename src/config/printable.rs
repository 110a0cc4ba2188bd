//! Names come from users, and must not steer a terminal or forge a line of a log.

/// Shows any bytes as one line of text: control characters, marks that reorder text, and bytes
/// that are not UTF-8 become escapes.
pub fn printable(name: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || changes_layout(character) {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// Unicode's direction controls and line separators, and the two characters that XML forbids.
fn changes_layout(character: char) -> bool {
    matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}'
        | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_could_steer_a_terminal_is_escaped() {
        assert_eq!(printable("größe \"x\" 数"), "größe \"x\" 数");
        assert_eq!(
            printable("a\n\x1b[2J\u{9b}\u{202e}"),
            r"a\n\u{1b}[2J\u{9b}\u{202e}"
        );
        assert_eq!(printable(b"caf\xe9"), r"caf\xe9");
    }
}
