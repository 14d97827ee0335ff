//! UTF-8 or Windows-1252, for text that does not say which.
//!
//! They agree on ASCII. The first record that has more decides, and every later one must agree.

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

#[derive(Clone, Copy, PartialEq)]
pub enum Charset {
    Undecided,
    Utf8,
    Western,
    /// One of a byte for each character, which the user has named.
    Named(&'static Encoding),
}

impl Charset {
    pub fn new(encoding: Option<&'static Encoding>) -> Self {
        encoding
            .map_or(Self::Undecided, |it| if it == UTF_8 { Self::Utf8 } else { Self::Named(it) })
    }

    /// Replaces `out` with the text of `bytes`. After an error it has as much of that as can be read.
    pub fn decode(&mut self, bytes: &[u8], out: &mut String) -> Result<(), &'static str> {
        out.clear();
        match (str::from_utf8(bytes), *self) {
            (Ok(text), Self::Utf8) => out.push_str(text),
            (Ok(text), _) if text.is_ascii() => out.push_str(text),
            (_, Self::Named(encoding)) => {
                out.push_str(&encoding.decode_without_bom_handling(bytes).0)
            }
            (Ok(text), Self::Undecided) => {
                *self = Self::Utf8;
                out.push_str(text);
            }
            (Ok(text), Self::Western) => {
                out.push_str(text);
                return Err(
                    "the text is UTF-8, and earlier lines are not. Pass --encoding utf-8 or --encoding windows-1252",
                );
            }
            (Err(_), Self::Undecided | Self::Western) if is_western(bytes) => {
                *self = Self::Western;
                out.push_str(&WINDOWS_1252.decode_without_bom_handling(bytes).0);
            }
            (Err(_), _) => {
                out.push_str(&String::from_utf8_lossy(bytes));
                return Err(
                    "the text is not UTF-8. Name its encoding, as in --encoding windows-1251",
                );
            }
        }
        Ok(())
    }
}

/// A Western word has few accents in a row. Other alphabets have nothing else.
fn is_western(bytes: &[u8]) -> bool {
    bytes.split(u8::is_ascii).all(|run| run.len() < 4)
}
