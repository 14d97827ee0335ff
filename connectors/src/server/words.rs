//! The tokens of a statement that is the server's own, read one by one.

use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

use super::fault::{Fault, Result, fault, refuse};

/// A token takes far more memory than its text.
const MAX_BYTES: usize = 1 << 20;

pub(super) struct Words<'a> {
    sql: &'a str,
    tokens: Vec<TokenWithSpan>,
    next: usize,
}

/// An option's name, and its value if it has one.
pub(super) struct Choice {
    pub name: String,
    pub value: Option<String>,
}

impl Choice {
    pub fn text(&self) -> Result<&str> {
        self.value.as_deref().ok_or_else(|| fault!("42601", "{} needs a value", self.name))
    }

    pub fn truth(&self) -> Result<bool> {
        match self.value.as_deref().map(str::to_ascii_lowercase).as_deref() {
            None | Some("true" | "on" | "1") => Ok(true),
            Some("false" | "off" | "0") => Ok(false),
            Some(_) => refuse!("22023", "{} is true or false", self.name),
        }
    }
}

impl<'a> Words<'a> {
    pub fn new(sql: &'a str) -> Result<Self> {
        if sql.len() > MAX_BYTES {
            refuse!("54000", "this kind of statement has a limit of {} MiB", MAX_BYTES >> 20);
        }
        let tokens = Tokenizer::new(&PostgreSqlDialect {}, sql).tokenize_with_location();
        let mut tokens = tokens.map_err(|cause| fault!("42601", "syntax error: {cause}"))?;
        tokens.retain(|it| !matches!(it.token, Token::Whitespace(_)));
        Ok(Self { sql, tokens, next: 0 })
    }

    pub fn peek(&self) -> &Token {
        self.tokens.get(self.next).map_or(&Token::EOF, |it| &it.token)
    }

    pub fn expected(&self, what: &str) -> Fault {
        match self.peek() {
            Token::EOF => fault!("42601", "syntax error at the end, where {what} should follow"),
            token => fault!("42601", "syntax error at {token}, where {what} should be"),
        }
    }

    /// Takes a keyword or a sign, if it is next.
    pub fn take(&mut self, text: &str) -> bool {
        let is_next = self.peek().to_string().eq_ignore_ascii_case(text);
        self.next += usize::from(is_next);
        is_next
    }

    pub fn expect(&mut self, text: &str) -> Result<()> {
        if self.take(text) { Ok(()) } else { Err(self.expected(text)) }
    }

    pub fn is_at_end(&self) -> bool {
        *self.peek() == Token::EOF
    }

    pub fn end(&self) -> Result<()> {
        if self.is_at_end() { Ok(()) } else { Err(self.expected("the end")) }
    }

    /// A name, in lower case unless it is quoted.
    pub fn name(&mut self) -> Result<String> {
        let name = match self.peek() {
            Token::Word(word) if word.quote_style.is_some() => word.value.clone(),
            Token::Word(word) => word.value.to_ascii_lowercase(),
            _ => return Err(self.expected("a name")),
        };
        self.next += 1;
        Ok(name)
    }

    /// One or more of something, with `separator` between them.
    pub fn list<T>(
        &mut self,
        separator: &str,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take(separator) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn take_string(&mut self) -> Option<String> {
        let text = match self.peek() {
            Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) => text.clone(),
            Token::DollarQuotedString(quoted) => quoted.value.clone(),
            _ => return None,
        };
        self.next += 1;
        Some(text)
    }

    /// A string, a number or a word.
    pub fn value(&mut self) -> Result<String> {
        let sign = if self.take("-") { "-" } else { "" };
        let value = match self.peek() {
            Token::Number(digits, _) => format!("{sign}{digits}"),
            _ if !sign.is_empty() => return Err(self.expected("a number")),
            Token::Word(_) => return self.name(),
            _ => return self.take_string().ok_or_else(|| self.expected("a value")),
        };
        self.next += 1;
        Ok(value)
    }

    /// The rest of `(name [[=] value], ...)`, after its first parenthesis.
    pub fn choices(&mut self) -> Result<Vec<Choice>> {
        let choices = self.list(",", |words| {
            let name = words.name()?;
            let has_value =
                words.take("=") || !matches!(words.peek(), Token::Comma | Token::RParen);
            Ok(Choice { name, value: has_value.then(|| words.value()).transpose()? })
        })?;
        self.expect(")").map(|()| choices)
    }

    /// The text from the parenthesis that has just been taken to the one that closes it, without either.
    pub fn enclosed(&mut self) -> Result<&'a str> {
        let (start, mut depth) = (self.tokens[self.next - 1].span.end, 1);
        while depth > 0 {
            match self.peek() {
                Token::LParen => depth += 1,
                Token::RParen => depth -= 1,
                Token::EOF => return Err(self.expected(")")),
                _ => {}
            }
            self.next += 1;
        }
        Ok(&self.sql[self.offset(start)..self.offset(self.tokens[self.next - 1].span.start)])
    }

    fn offset(&self, Location { line, column }: Location) -> usize {
        let lines = self.sql.split_inclusive('\n').take(line as usize - 1);
        let start: usize = lines.map(str::len).sum();
        let characters = self.sql[start..].chars().take(column as usize - 1);
        start + characters.map(char::len_utf8).sum::<usize>()
    }
}
