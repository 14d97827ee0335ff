//! The words, quoted texts and signs of a statement, found one at a time and with no memory.
//!
//! What is never closed reaches to the end, and is for the engine to complain of.

/// It passes over spaces and comments.
pub(super) fn pieces(mut sql: &str) -> impl Iterator<Item = &str> {
    let all = std::iter::from_fn(move || {
        sql = sql.trim_start();
        let length = first_length(sql, sql.chars().next()?).unwrap_or(sql.len());
        let piece;
        (piece, sql) = sql.split_at(length);
        Some(piece)
    });
    all.filter(|piece| !piece.starts_with("--") && !piece.starts_with("/*"))
}

pub(super) fn is_word(piece: &str) -> bool {
    piece.chars().all(is_letter)
}

fn is_letter(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The bytes of the piece that `sql` begins with, unless that is all of them.
fn first_length(sql: &str, first: char) -> Option<usize> {
    let closed_like = |length: usize| Some(sql[length..].find(&sql[..length])? + 2 * length);
    match sql.as_bytes() {
        [b'-', b'-', ..] => sql.find('\n'),
        [b'/', b'*', ..] => comment_length(sql.as_bytes()),
        [b'e' | b'E', b'\'', ..] => escaped_length(sql.as_bytes()),
        // A quote that is written twice ends one piece and begins the next.
        [b'\'' | b'"', ..] => closed_like(1),
        [b'$', ..] => match 1 + sql[1..].find(|c| !is_letter(c))? {
            tag if sql[tag..].starts_with('$') => closed_like(tag + 1),
            parameter => Some(parameter),
        },
        _ if is_letter(first) => sql.find(|c| !is_letter(c) && c != '$'),
        _ => Some(first.len_utf8()),
    }
}

fn comment_length(sql: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (2, 1_usize);
    while depth > 0 {
        (at, depth) = match sql.get(at..at + 2)? {
            b"/*" => (at + 2, depth + 1),
            b"*/" => (at + 2, depth - 1),
            _ => (at + 1, depth),
        };
    }
    Some(at)
}

/// That of a string with backslashes, as in `E'\''`.
fn escaped_length(sql: &[u8]) -> Option<usize> {
    let mut at = 2;
    loop {
        at += match sql.get(at..)? {
            [b'\\', ..] | [b'\'', b'\'', ..] => 2,
            [b'\'', ..] => return Some(at + 1),
            _ => 1,
        };
    }
}
