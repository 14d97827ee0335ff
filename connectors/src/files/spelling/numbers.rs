//! Numbers as people write them.
//!
//! ```text
//!              with a decimal point    with a decimal comma
//! 1,234.5      1234.5                  -
//! (1 234,5)    -                       -1234.5
//! 1.234        1.234                   1234
//! ```

use super::Readings;

/// What may stand between groups of digits, whatever the decimal mark is.
const GAPS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '\u{2019}'];

/// The number as SQL writes it, by each decimal mark.
pub fn read(text: &str) -> Readings {
    let (is_negative, digits) = unsigned(text);
    [('.', ','), (',', '.')].map(|(mark, group)| plain(is_negative, digits, mark, group))
}

fn unsigned(text: &str) -> (bool, &str) {
    let in_brackets = || text.strip_prefix('(')?.strip_suffix(')');
    match text
        .strip_prefix(['-', '\u{2212}'])
        .or_else(in_brackets)
        .or_else(|| text.strip_suffix('-'))
    {
        Some(digits) => (true, digits),
        None => (false, text.strip_prefix('+').unwrap_or(text)),
    }
}

fn are_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn plain(is_negative: bool, text: &str, mark: char, group: char) -> Option<String> {
    let (mantissa, exponent) = text.split_at(text.find(['e', 'E']).unwrap_or(text.len()));
    if !exponent.is_empty() {
        exponent[1..].parse::<i32>().ok()?;
    }
    let (whole, fraction) =
        mantissa.split_once(mark).map_or((mantissa, None), |(whole, it)| (whole, Some(it)));
    let has_digits = fraction.map_or(!whole.is_empty(), |it| !it.is_empty() && are_digits(it));
    let gap = whole.chars().find(|c| !c.is_ascii_digit());
    let is_grouped = |gap| {
        (gap == group || GAPS.contains(&gap)) && exponent.is_empty() && is_grouped(whole, gap)
    };
    if !has_digits || !gap.is_none_or(is_grouped) {
        return None;
    }
    let mut plain = String::with_capacity(text.len() + 1);
    plain.extend(is_negative.then_some('-'));
    plain.extend(whole.chars().filter(char::is_ascii_digit));
    plain.extend(fraction.into_iter().flat_map(|fraction| [".", fraction]));
    Some(plain + exponent)
}

/// In threes, or as in India, in twos with commas before the last three.
fn is_grouped(whole: &str, gap: char) -> bool {
    let groups = Vec::from_iter(whole.split(gap));
    let [first, middle @ .., last] = &groups[..] else { return false };
    let are_of =
        |size: usize| (1..=size).contains(&first.len()) && middle.iter().all(|it| it.len() == size);
    groups.iter().all(|group| are_digits(group))
        && !first.starts_with('0')
        && last.len() == 3
        && (are_of(3) || gap == ',' && are_of(2))
}

/// The digits of a plain number, without the zeros at either end.
pub fn significant(plain: &str) -> String {
    let mantissa = plain.split(['e', 'E']).next().unwrap_or(plain);
    mantissa.replace(['-', '.'], "").trim_matches('0').into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_number_is_read_by_each_mark() {
        for (text, point, comma) in [
            ("12", "12", "12"),
            ("1.234", "1.234", "1234"),
            ("0.234", "0.234", ""),
            ("1234,567", "", "1234.567"),
            ("1,234.5", "1234.5", ""),
            ("12,34,567", "1234567", ""),
            ("(1\u{a0}234,5)", "", "-1234.5"),
            ("1'234.50-", "-1234.50", ""),
            ("\u{2212}1,5E-3", "", "-1.5E-3"),
            ("1.234e5", "1.234e5", ""),
            ("1,2,3", "", ""),
            ("10.20.300", "", ""),
            ("12 kg", "", ""),
            ("1.", "", ""),
            ("-", "", ""),
            ("e5", "", ""),
        ] {
            assert_eq!(super::read(text).map(Option::unwrap_or_default), [point, comma], "{text}");
        }
    }
}
