//! Cuts a script into statements as it arrives, so each can run before the next is typed.

use freshet_storage::SqlPosition;

use crate::Statement;
use crate::statement::Source;

/// Takes a script line by line, and gives each statement once its `;` has come.
///
/// A `;` within quotes, dollar quotes or comments ends nothing. Blank statements are dropped. When a
/// statement is run, the position of its error is one in the script.
#[derive(Debug)]
pub struct Splitter {
    statement: String,
    /// Where that begins.
    start: SqlPosition,
    within: Within,
    /// Whether the statement has anything but spaces and comments.
    has_code: bool,
}

#[derive(Debug, Default, PartialEq)]
enum Within {
    #[default]
    Code,
    /// Until this text, which a backslash may escape.
    Quotes { end: String, backslashes: bool },
    /// This deep in `/* */`.
    Comment(usize),
}

/// The statements of a whole script.
pub(crate) fn statements(script: Source<'_>) -> impl Iterator<Item = Statement> + Send {
    let (mut splitter, mut rest) = (Splitter::default(), script.text);
    let statements =
        std::iter::from_fn(move || splitter.take(&mut rest).or_else(|| splitter.finish()));
    statements.map(move |statement| script.part(statement))
}

impl Default for Splitter {
    fn default() -> Self {
        let (statement, within, has_code) = Default::default();
        Self { statement, start: SqlPosition::START, within, has_code }
    }
}

impl Splitter {
    /// Takes one or more whole lines, and returns the statements that they complete.
    pub fn push(&mut self, mut lines: &str) -> Vec<Statement> {
        std::iter::from_fn(|| self.take(&mut lines)).collect()
    }

    /// Whether it holds no beginning of a statement, and is in no comment.
    pub fn is_empty(&self) -> bool {
        !self.has_code && self.within == Within::Code
    }

    /// Ends the script, and returns its last statement if that lacked a `;`.
    pub fn finish(&mut self) -> Option<Statement> {
        let Self { statement, start, within, has_code } = std::mem::take(self);
        self.start = start.after(&statement);
        (has_code || within != Within::Code).then(|| Statement::at(statement, start))
    }

    /// Reads `rest` to the end of the next statement, or to its own end.
    fn take(&mut self, rest: &mut &str) -> Option<Statement> {
        while !rest.is_empty() {
            let token;
            (token, *rest) = rest.split_at(self.step(rest));
            if token == ";" && self.within == Within::Code {
                let statement = self.finish();
                self.start = self.start.after(token);
                if statement.is_some() {
                    return statement;
                }
            } else if self.has_code || self.within != Within::Code || !self.statement.is_empty() {
                self.statement.push_str(token);
            } else {
                self.start = self.start.after(token);
            }
        }
        None
    }

    /// Reads one token from the start of `text`, and returns its length.
    fn step(&mut self, text: &str) -> usize {
        let char_len = |text: &str| text.chars().next().map_or(0, char::len_utf8);
        let (within, len) = match &self.within {
            Within::Code => return self.step_in_code(text),
            Within::Quotes { backslashes: true, .. } if text.starts_with('\\') => {
                return 1 + char_len(&text[1..]);
            }
            Within::Quotes { end, .. } if end == "'" && text.starts_with("''") => return 2,
            Within::Quotes { end, .. } if text.starts_with(end) => (Within::Code, end.len()),
            Within::Comment(depth) if text.starts_with("/*") => (Within::Comment(depth + 1), 2),
            Within::Comment(1) if text.starts_with("*/") => (Within::Code, 2),
            Within::Comment(depth) if text.starts_with("*/") => (Within::Comment(depth - 1), 2),
            _ => return char_len(text),
        };
        self.within = within;
        len
    }

    fn step_in_code(&mut self, text: &str) -> usize {
        let is_word = |c: char| c.is_alphanumeric() || c == '_';
        let run = |text: &str, holds: &dyn Fn(char) -> bool| {
            text.find(|c| !holds(c)).unwrap_or(text.len())
        };
        let quotes = |end: &str, backslashes| Within::Quotes { end: end.into(), backslashes };
        let first = text.chars().next().expect("there is text");
        let (within, len) = match first {
            ';' => return 1,
            '-' if text.starts_with("--") => return run(text, &|c| c != '\n'),
            '/' if text.starts_with("/*") => {
                self.within = Within::Comment(1);
                return 2;
            }
            _ if first.is_whitespace() => return run(text, &char::is_whitespace),
            '\'' | '"' => (quotes(&text[..1], false), 1),
            'e' | 'E' if text[1..].starts_with('\'') => (quotes("'", true), 2),
            '$' => match 1 + run(&text[1..], &is_word) {
                tag if text[tag..].starts_with('$') => (quotes(&text[..=tag], false), tag + 1),
                parameter => (Within::Code, parameter),
            },
            _ if is_word(first) => (Within::Code, run(text, &|c| is_word(c) || c == '$')),
            _ => (Within::Code, first.len_utf8()),
        };
        (self.within, self.has_code) = (within, true);
        len
    }
}
