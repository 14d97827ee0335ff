//! Cuts a script into statements as it arrives, so each can run before the next is typed.

/// Takes a script line by line, and gives each statement once its `;` has come.
///
/// A `;` within quotes, dollar quotes or comments ends nothing. Blank statements are dropped.
#[derive(Debug, Default)]
pub struct Splitter {
    statement: String,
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

impl Splitter {
    /// Takes one or more whole lines, and returns the statements that they complete.
    pub fn push(&mut self, lines: &str) -> Vec<String> {
        let (mut statements, mut rest) = (Vec::new(), lines);
        while !rest.is_empty() {
            let token;
            (token, rest) = rest.split_at(self.step(rest));
            if token == ";" && self.within == Within::Code {
                statements.extend(self.finish());
            } else if self.has_code || self.within != Within::Code || !self.statement.is_empty() {
                self.statement.push_str(token);
            }
        }
        statements
    }

    /// Ends the script, and returns its last statement if that lacked a `;`.
    pub fn finish(&mut self) -> Option<String> {
        let Self { statement, within, has_code } = std::mem::take(self);
        (has_code || within != Within::Code).then_some(statement)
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

#[cfg(test)]
mod tests {
    use super::Splitter;

    #[test]
    fn only_a_semicolon_in_code_ends_a_statement() {
        let statements = [
            "SELECT 'a;\n''b;', \"c;\"",
            "SELECT E'it''s \\';', 'x\\'",
            "SELECT $$;$$, $é$ $$; $é$, $1, a$b$",
            "SELECT 1 /* a /* ; */ ; */ -- ;\n + 2",
            "SELECT 'open;",
        ];
        let script = format!("-- first;\n;{}", statements.join("; /* none */ ;\n"));
        let mut splitter = Splitter::default();
        let mut found: Vec<_> =
            script.split_inclusive('\n').flat_map(|l| splitter.push(l)).collect();
        found.extend(splitter.finish());
        assert_eq!(found, statements);
    }
}
