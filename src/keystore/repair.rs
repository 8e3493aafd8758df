//! From a file as it was saved to strict JSON.
//!
//! Whatever is not JSON is overwritten with spaces, so an offset in the result is the same offset in the original.

use zeroize::Zeroizing;

use super::spelling::{self, BINARY_MEMBERS};
use crate::base::text::{self, EncodingError};
use crate::jose::json::{self, JsonError};

/// Reads as a predicate: "the keystore …". No variant can hold text from the file.
#[derive(Debug, thiserror::Error)]
pub enum FormatError {
    #[error("is empty")]
    Empty,
    #[error(transparent)]
    Encoding(#[from] EncodingError),
    #[error(
        "is a Java keystore, not a JSON key set; convert it with `keytool -importkeystore -srckeystore FILE \
         -destkeystore keys.p12 -deststoretype PKCS12` and `openssl pkcs12 -in keys.p12 -nodes -out keys.pem`, then \
         run `jwksd keys import keys.pem` with IAM_KEY_STORE_LOCATION naming a new file"
    )]
    Java,
    #[error(
        "is PKCS#12 or other DER, not a JSON key set; convert it with `openssl pkcs12 -in FILE -nodes -out keys.pem` \
         (for a bare key, `openssl pkey -inform DER -in FILE -out keys.pem`), then run `jwksd keys import keys.pem` \
         with IAM_KEY_STORE_LOCATION naming a new file"
    )]
    Der,
    #[error("is PEM, not a JSON key set; run `jwksd keys import FILE` with IAM_KEY_STORE_LOCATION naming a new file")]
    Pem,
    #[error("is in base64, as in a Kubernetes Secret; decode it with `base64 -d`")]
    Base64,
    #[error("is not valid JSON at line {line}, column {column}: {cause}")]
    Syntax { line: usize, column: usize, cause: String },
    #[error(transparent)]
    Json(#[from] JsonError),
    #[error("is not a key set: {0}")]
    Shape(String),
}

pub struct Repaired {
    pub json: Zeroizing<String>,
    pub had_comments: bool,
}

pub fn repair(bytes: &[u8]) -> Result<Repaired, FormatError> {
    match bytes {
        [0xFE, 0xED, 0xFE, 0xED, ..] | [0xCE, 0xCE, 0xCE, 0xCE, ..] => return Err(FormatError::Java),
        [0x30, 0x80..=0x84, ..] | [0x30, _, 0x02, 0x01, ..] => return Err(FormatError::Der),
        _ => {}
    }
    let text = text::decode(bytes)?;
    if text.trim().is_empty() {
        return Err(FormatError::Empty);
    }
    if text.lines().any(|line| line.trim_start().starts_with("-----BEGIN ")) {
        return Err(FormatError::Pem);
    }
    if text.len() > 40 && spelling::base64(&text).is_some() {
        return Err(FormatError::Base64);
    }
    let (clean, had_comments) = Scanner { text: &text, out: Zeroizing::new(text.as_bytes().to_vec()) }.run();
    let json = Zeroizing::new(String::from_utf8_lossy(&clean).into_owned());
    json::check_nesting(&json)?;
    match serde_json::from_str::<serde::de::IgnoredAny>(&json) {
        Ok(_) => Ok(Repaired { json, had_comments }),
        Err(error) => Err(syntax_error(&text, &json, &error)),
    }
}

fn syntax_error(original: &str, json: &str, error: &serde_json::Error) -> FormatError {
    let line_start: usize = json.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
    let offset = original.floor_char_boundary(line_start + error.column().saturating_sub(1));
    let (line, column) = text::position(original, offset);
    // serde_json's syntax messages are fixed phrases.
    let phrase = error.to_string().split(" at line ").next().unwrap_or_default().to_owned();
    let cause = match original[offset..].chars().next() {
        _ if error.is_eof() => "it ends too early, as if it were cut off or half written".into(),
        Some('“' | '”' | '„' | '‘' | '’' | '\'') => "JSON needs straight double quotes".into(),
        _ if phrase == "trailing characters" => "more follows the key set; put all keys in one \"keys\" array".into(),
        _ => phrase,
    };
    FormatError::Syntax { line, column, cause }
}

struct Scanner<'a> {
    text: &'a str,
    out: Zeroizing<Vec<u8>>,
}

impl Scanner<'_> {
    fn run(mut self) -> (Zeroizing<Vec<u8>>, bool) {
        let (mut at, mut depth, mut started, mut had_comments) = (0, 0usize, false, false);
        let (mut member, mut last_mark, mut open_comma) = ("", ' ', None);
        while let Some(character) = self.text[at..].chars().next() {
            let rest = &self.text[at..];
            let line = || rest.find('\n').unwrap_or(rest.len());
            let (length, blank) = if rest.starts_with("//") || character == '#' {
                had_comments = true;
                (line(), true)
            } else if let Some(comment) = rest.strip_prefix("/*") {
                had_comments = true;
                // An unclosed comment is left in, to be reported where it starts.
                let Some(end) = comment.find("*/") else { break };
                (end + 4, true)
            } else if character.is_whitespace() || matches!(character, '\u{200b}' | '\u{feff}') {
                (character.len_utf8(), true)
            } else if depth == 0 && (rest.starts_with("```") || rest.starts_with("~~~")) {
                (rest.find(['\n', '{', '[']).unwrap_or(rest.len()), true)
            } else if started && depth == 0 && rest.starts_with("Public key:") {
                // json-web-key-generator repeats the key without its private part.
                had_comments = true;
                (rest.len(), true)
            } else if !started && !matches!(character, '{' | '[' | '"') {
                // A generator's title, such as "Full key:".
                (rest.find(['\n', '{', '[', '"']).unwrap_or(rest.len()), true)
            } else {
                let length = if character == '"' { string_length(rest) } else { character.len_utf8() };
                match character {
                    '"' => {
                        if rest[length..].trim_start().starts_with(':') {
                            member = rest[..length].trim_matches('"');
                        } else if BINARY_MEMBERS.contains(&member) {
                            self.unwrap_lines(at, length);
                        }
                    }
                    '{' | '[' => depth += 1,
                    '}' | ']' => {
                        depth = depth.saturating_sub(1);
                        open_comma.into_iter().for_each(|comma| self.blank(comma, 1));
                    }
                    _ => {}
                }
                open_comma = (character == ',' && !matches!(last_mark, ',' | '[' | '{')).then_some(at);
                (started, last_mark) = (true, character);
                (length, false)
            };
            if blank {
                self.blank(at, length);
            }
            at += length;
        }
        if !started {
            self.out.copy_from_slice(self.text.as_bytes());
        }
        (self.out, had_comments)
    }

    fn blank(&mut self, start: usize, length: usize) {
        self.out[start..start + length].iter_mut().filter(|byte| **byte != b'\n').for_each(|byte| *byte = b' ');
    }

    /// Lets base64 be wrapped over real lines. Other strings may not be: a space would change a `kid`.
    fn unwrap_lines(&mut self, start: usize, length: usize) {
        if spelling::base64(self.text[start..start + length].trim_matches('"')).is_some() {
            self.out[start..start + length]
                .iter_mut()
                .filter(|byte| byte.is_ascii_whitespace())
                .for_each(|byte| *byte = b' ');
        }
    }
}

/// With both quotes, or to the end if it is not closed.
fn string_length(text: &str) -> usize {
    let mut escaped = false;
    let closing = text.bytes().skip(1).position(|byte| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    });
    closing.map_or(text.len(), |index| index + 2)
}
