//! Numbers, written by a template such as `FM$999,990.00`.

use freshet_storage::data::{Decimal, Rounding, SqlType, Value};
use freshet_storage::{Result, bail};

use crate::functions::builtin::*;
use crate::functions::evaluate::Arguments;

/// A template with more characters is no number's.
const MAX_TEMPLATE_BYTES: usize = 1000;

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("to_char", &[Type::Decimal, TEXT], TEXT, to_char),
    row("to_char", &[INTEGER, TEXT], TEXT, to_char),
    row("to_char", &[FLOAT, TEXT], TEXT, to_char),
];

#[derive(Clone, Copy, PartialEq)]
enum Item {
    /// A digit, which is left out if it is a zero that says nothing.
    Nine,
    Zero,
    Point,
    Comma,
    /// A plus or a minus.
    Sign,
    /// A minus or a space.
    Minus,
    Text(char),
}

fn to_char(a: &Arguments) -> Result<Value> {
    let Value::Decimal(number) = a.value(0).cast(SqlType::Numeric)? else {
        unreachable!("it was converted")
    };
    let (items, is_padded) = items(a.text(1))?;
    write(number, &items, is_padded).map(Value::from)
}

/// The items of a template, and whether it keeps its width.
fn items(template: &str) -> Result<(Vec<Item>, bool)> {
    if template.len() > MAX_TEMPLATE_BYTES {
        bail!(Limit, "the template is over the limit of {MAX_TEMPLATE_BYTES} bytes");
    }
    let (mut items, mut is_padded, mut rest) = (Vec::new(), true, template.chars().peekable());
    while let Some(c) = rest.next() {
        let mut then = |next: char| rest.next_if(|c| c.eq_ignore_ascii_case(&next)).is_some();
        match c.to_ascii_uppercase() {
            '9' => items.push(Item::Nine),
            '0' => items.push(Item::Zero),
            '.' | 'D' if !items.contains(&Item::Point) => items.push(Item::Point),
            ',' | 'G' => items.push(Item::Comma),
            'S' if !then('G') => items.push(Item::Sign),
            'M' if then('I') => items.push(Item::Minus),
            'F' if then('M') => is_padded = false,
            '"' => items.extend(rest.by_ref().take_while(|&c| c != '"').map(Item::Text)),
            '.' | 'A'..='Z' => bail!(
                Unsupported,
                "a number's template has 9, 0, one point, commas, S, MI and FM. Put other letters in double quotes"
            ),
            _ => items.push(Item::Text(c)),
        }
    }
    Ok((items, is_padded))
}

fn write(number: Decimal, items: &[Item], is_padded: bool) -> Result<String> {
    let is_digit = |item: &&Item| matches!(item, Item::Nine | Item::Zero);
    let slots: Vec<_> = items.iter().filter(is_digit).collect();
    let whole = items.iter().take_while(|item| **item != Item::Point).filter(is_digit).count();
    let places = slots.len() - whole;
    let number = number.round(places as i64, Rounding::Nearest)?;
    let (is_negative, shown) = (number.units() < 0, number.to_string().replace('-', ""));
    let (before, after) = shown.split_once('.').unwrap_or((&shown, ""));
    let before = before.trim_start_matches('0');
    let digits = match before.len() > whole {
        true => "#".repeat(slots.len()),
        false => format!("{before:0>whole$}{after:0<places$}"),
    };

    let matters = |(digit, slot): (u8, &&Item)| digit != b'0' || **slot == Item::Zero;
    let first = digits.bytes().zip(&slots).position(matters).unwrap_or(slots.len());
    let end = digits.bytes().zip(&slots).rposition(matters).map_or(0, |last| last + 1);
    let end = if is_padded { slots.len() } else { end.max(whole) };
    // With no digit after the point, zero has one before it.
    let first = first.min(whole.saturating_sub(usize::from(end == whole)));

    let space = if is_padded { " " } else { "" };
    let (minus, sign) = if is_negative { ("-", "-") } else { (space, "+") };
    let has_leading_sign =
        items.iter().take_while(|item| !is_digit(item)).any(|i| *i == Item::Sign);
    let mut leading = Some(match items.contains(&Item::Sign) || items.contains(&Item::Minus) {
        _ if has_leading_sign => sign,
        true => "",
        false => minus,
    });
    let (mut text, mut place) = (String::new(), 0);
    for item in items {
        match item {
            Item::Nine | Item::Zero if !(first..end).contains(&place) => text += space,
            Item::Nine | Item::Zero => {
                text.extend([leading.take().unwrap_or(""), &digits[place..=place]])
            }
            Item::Point => text.extend([leading.take().unwrap_or(""), "."]),
            Item::Comma => text += if leading.is_some() { space } else { "," },
            Item::Sign => text += if has_leading_sign { "" } else { sign },
            Item::Minus => text += minus,
            Item::Text(c) => text.push(*c),
        }
        place += usize::from(is_digit(&item));
    }
    Ok(text)
}
