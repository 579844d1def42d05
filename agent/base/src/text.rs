//! Text as editors save it, and as terminals and logs should receive it.

use std::borrow::Cow;
use std::fmt::Write;

/// Decodes UTF-8, UTF-16 or UTF-32 and drops a byte-order mark. Other encodings give `None`.
pub fn decode(bytes: &[u8]) -> Option<Cow<'_, str>> {
    match bytes {
        [0xff, 0xfe, 0, 0, rest @ ..] => decode_utf32(rest, u32::from_le_bytes).map(Cow::Owned),
        [0, 0, 0xfe, 0xff, rest @ ..] => decode_utf32(rest, u32::from_be_bytes).map(Cow::Owned),
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes).map(Cow::Owned),
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes).map(Cow::Owned),
        // Without a mark, the zero half of an ASCII character gives the byte order away.
        [1..0x80, 0, ..] => decode_utf16(bytes, u16::from_le_bytes).map(Cow::Owned),
        [0, 1..0x80, ..] => decode_utf16(bytes, u16::from_be_bytes).map(Cow::Owned),
        _ => std::str::from_utf8(bytes).ok().map(|text| text.trim_start_matches('\u{feff}').into()),
    }
}

pub fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

pub fn decode_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    units.iter().map(|bytes| char::from_u32(unit(*bytes))).collect()
}

/// Whether it could start a new line, drive a terminal or reorder the text around it.
fn is_unsafe_to_show(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        )
}

/// Escapes the characters that are unsafe to show.
pub fn printable(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unsafe_to_show(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// The same for a JSON document, whose meaning does not change.
pub fn printable_json(json: String) -> String {
    // Those below the space are layout, since JSON's strings cannot hold them raw.
    let needs_escape = |character| character > '~' && is_unsafe_to_show(character);
    if !json.contains(needs_escape) {
        return json;
    }
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        if needs_escape(character) {
            let _ = write!(escaped, "\\u{:04x}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// For a POSIX shell.
pub fn quoted(value: &str) -> String {
    format!("'{}'", value.replace('\'', r"'\''"))
}

/// The same, but only if it needs quotes.
pub fn shell_word(value: &str) -> String {
    let is_plain =
        value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/:.,=_+@-".contains(&byte));
    if is_plain && !value.is_empty() { value.to_owned() } else { quoted(value) }
}

/// Cuts `text` to about `limit` bytes, and marks the cut.
pub fn shortened(text: &str, limit: usize) -> String {
    if text.len() <= limit {
        return text.to_owned();
    }
    let kept = text.char_indices().take_while(|(index, _)| *index < limit);
    kept.map(|(_, character)| character).chain(['…']).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decodes_what_windows_editors_save() {
        let little: Vec<u8> = "\u{feff}aé".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = "\u{feff}aé".encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [&little, &little[2..], &big, &big[2..], "\u{feff}aé".as_bytes()] {
            assert_eq!(decode(bytes).as_deref(), Some("aé"));
        }
        assert_eq!(decode(b"caf\xe9"), None);
    }

    #[test]
    fn json_is_escaped_without_a_change_of_meaning() {
        let text: String = ('\0'..='\u{2100}').collect();
        let value = serde_json::json!({&text: [&text]});
        let escaped = printable_json(format!("{value:#}"));
        assert!(
            escaped.chars().all(|character| character == '\n' || !is_unsafe_to_show(character))
        );
        assert_eq!(serde_json::from_str::<serde_json::Value>(&escaped).unwrap(), value);
    }

    #[test]
    fn terminal_controls_are_escaped() {
        assert_eq!(printable("é\n\u{1b}[2J\u{202e}"), "é\\n\\u{1b}[2J\\u{202e}");
    }
}
