//! `format()`, and the quoting of names and values for SQL.

use freshet_storage::data::{SqlType, Value};
use freshet_storage::{Result, bail, error};

use crate::functions::builtin::*;
use crate::functions::evaluate::{Arguments, Output, check_size};

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("format", &[TEXT, Type::Any], TEXT, format).optional(1).variadic().takes_nulls(),
    row("quote_ident", &[TEXT], TEXT, |a| Ok(name(a.text(0)).into())),
    row("quote_literal", &[Type::Any], TEXT, |a| Ok(literal(&a.value(0)).into())),
    row("quote_nullable", &[Type::Any], TEXT, |a| Ok(literal(&a.value(0)).into())).takes_nulls(),
];

/// The words that PostgreSQL does not take as a name everywhere.
const KEYWORDS: &str = "all analyse analyze and any array as asc asymmetric authorization between \
    bigint binary bit boolean both case cast char character check coalesce collate collation column \
    concurrently constraint create cross current_catalog current_date current_role current_schema \
    current_time current_timestamp current_user dec decimal default deferrable desc distinct do else \
    end except exists extract false fetch float for foreign freeze from full grant greatest group \
    grouping having ilike in initially inner inout int integer intersect interval into is isnull join \
    lateral leading least left like limit localtime localtimestamp national natural nchar none \
    normalize not notnull null nullif numeric offset on only or order out outer overlaps overlay \
    placing position precision primary real references returning right row select session_user setof \
    similar smallint some substring symmetric table tablesample then time timestamp to trailing treat \
    trim true union unique user using values varchar variadic verbose when where window with";

fn name(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| !c.is_ascii_digit())
        && text.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        && !KEYWORDS.split(' ').any(|keyword| keyword == text);
    if is_plain { text.into() } else { format!("\"{}\"", text.replace('"', "\"\"")) }
}

fn literal(value: &Value) -> String {
    match value.to_string().replace('\'', "''") {
        null if value.is_null() => null,
        text if text.contains('\\') => format!("E'{}'", text.replace('\\', "\\\\")),
        text => format!("'{text}'"),
    }
}

/// Takes the digits from the start of `rest`, if `mark` follows them.
fn number(rest: &mut &str, mark: &str) -> Option<usize> {
    let (digits, after) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    *rest = after.strip_prefix(mark).filter(|_| !digits.is_empty())?;
    Some(digits.parse().unwrap_or(usize::MAX))
}

fn skip(rest: &mut &str, mark: char) -> bool {
    rest.strip_prefix(mark).map(|after| *rest = after).is_some()
}

/// Each `%[place$][-][width]kind` stands for an argument.
fn format(a: &Arguments) -> Result<Value> {
    let Some(mut rest) = a.maybe_text(0) else { return Ok(Value::Null) };
    let (mut output, mut last) = (Output::default(), 0);
    let mut argument = |place: Option<usize>| {
        last = place.unwrap_or(last + 1);
        let value = (1..a.count()).contains(&last).then(|| a.value(last));
        value.ok_or_else(|| error!(InvalidArgument, "format() was given no argument {last}"))
    };
    while let Some((plain, after)) = rest.split_once('%') {
        output.push(plain)?;
        rest = after;
        if skip(&mut rest, '%') {
            output.push("%")?;
            continue;
        }
        let (place, mut is_left) = (number(&mut rest, "$"), skip(&mut rest, '-'));
        let mut width = number(&mut rest, "").unwrap_or(0);
        if skip(&mut rest, '*')
            && let Value::Integer(given) =
                argument(number(&mut rest, "$"))?.cast(SqlType::Integer)?
        {
            (width, is_left) = (given.unsigned_abs() as usize, is_left || given < 0);
        }
        let Some(kind) = ['s', 'I', 'L'].into_iter().find(|&kind| skip(&mut rest, kind)) else {
            bail!(InvalidArgument, "format() knows %s, %I and %L. Write %% for a percent sign");
        };
        let text = match (kind, argument(place)?) {
            ('L', value) => literal(&value),
            ('I', Value::Null) => bail!(NullNotAllowed, "NULL cannot be written as a name"),
            ('I', value) => name(&value.to_string()),
            (_, Value::Null) => String::new(),
            (_, value) => value.to_string(),
        };
        let padding = " ".repeat(check_size(width)?.saturating_sub(text.chars().count()));
        output.push(&if is_left { text + &padding } else { padding + &text })?;
    }
    output.push(rest)?;
    Ok(output.into())
}
