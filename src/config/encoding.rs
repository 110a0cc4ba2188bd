//! Turns a class file's bytes into text, however an editor saved it.

/// Decodes UTF-8, UTF-16 or UTF-32, and ends every line with `\n`.
///
/// Bytes of a legacy encoding become U+FFFD. That is harmless in a comment, and the parser
/// refuses it in a name, where guessing the code page could pick the wrong one.
pub fn decode(bytes: &[u8]) -> String {
    // Without a byte-order mark, the zero bytes at the start show the encoding, since TOML starts
    // with an ASCII character.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0xff, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    const DOS_END_OF_FILE: char = '\x1a';
    text.trim_start_matches('\u{feff}')
        .trim_end_matches(DOS_END_OF_FILE)
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        // Files that were joined with `cat` have a mark where each one began.
        .replace("\n\u{feff}", "\n")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units: Vec<u16> = units(bytes, unit, 0xfffd).collect();
    String::from_utf16_lossy(&units)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    units(bytes, unit, 0xfffd)
        .map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}

/// A unit that is cut short becomes `broken`, so that a truncated value is not taken as whole.
fn units<const N: usize, T: Copy>(
    bytes: &[u8],
    unit: fn([u8; N]) -> T,
    broken: T,
) -> impl Iterator<Item = T> {
    bytes
        .chunks(N)
        .map(move |chunk| chunk.try_into().map_or(broken, unit))
}
