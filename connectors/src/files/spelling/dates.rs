//! Dates as people write them.
//!
//! ```text
//!                       day first           month first
//! 01/02/2024 13:45      2024-02-01 13:45    2024-01-02 13:45
//! 31.01.2024            2024-01-31          -
//! Jan 31st, 2024        2024-01-31          2024-01-31
//! ```

use chrono::{Month, NaiveDate, Weekday};

use super::Readings;

/// The date as SQL writes it, by each order, with whatever time follows it.
pub fn read(text: &str) -> Readings {
    let Some((dates, time)) = split(text) else { return [None, None] };
    dates.map(|date| {
        date.map(|date| if time.is_empty() { date.to_string() } else { format!("{date} {time}") })
    })
}

/// Whether the first of `text` is something like `1.2.10`, which is more often a version than a date.
pub fn is_like_version(text: &str) -> bool {
    let parts = Vec::from_iter(text.split(' ').next().unwrap_or(text).split('.').map(str::len));
    matches!(parts[..], [1 | 2, _, 1 | 2] | [4, 1, _] | [4, _, 1])
}

/// The next run of digits or of letters, and the marks before it.
fn part<'t>(rest: &mut &'t str) -> Option<(&'t str, &'t str)> {
    let (marks, from) = rest.split_at(rest.find(|c| !matches!(c, ' ' | ',' | '.' | '/' | '-'))?);
    let is_of_run = if from.starts_with(|c: char| c.is_ascii_digit()) {
        char::is_ascii_digit
    } else {
        char::is_ascii_alphabetic
    };
    let (run, after) = from.split_at(from.find(|c| !is_of_run(&c)).unwrap_or(from.len()));
    *rest = ["st", "nd", "rd", "th"].iter().find_map(|it| after.strip_prefix(it)).unwrap_or(after);
    (!run.is_empty()).then_some((marks, run))
}

fn split(text: &str) -> Option<([Option<NaiveDate>; 2], &str)> {
    let mut rest = text;
    let (marks, mut a) = part(&mut rest)?;
    if a.parse::<Weekday>().is_ok() {
        a = part(&mut rest)?.1;
    }
    let ((mark, b), (second_mark, c)) = (part(&mut rest)?, part(&mut rest)?);
    let time = rest.strip_prefix('T').unwrap_or(rest.trim_start_matches([',', ' ']));
    let time = time.strip_prefix("at ").unwrap_or(time);
    if !marks.is_empty() || !time.is_empty() && (time == rest || !time.contains(':')) {
        return None;
    }
    let is_numeric = mark == second_mark && matches!(mark, "/" | "-" | ".");
    let (number, is_year) = (
        |part: &str| part.parse::<u32>().ok().filter(|_| part.len() <= 2),
        |part: &str| part.len() == 4,
    );
    let date = |year: &str, month: Option<u32>, day: &str| {
        NaiveDate::from_ymd_opt(full_year(year)?, month?, number(day)?)
    };
    let dates = match (month(a), month(b)) {
        (Some(month), _) => [date(c, Some(month), b); 2],
        (_, Some(month)) if is_year(a) => [date(a, Some(month), c); 2],
        (_, Some(month)) => [date(c, Some(month), a); 2],
        _ if !is_numeric => return None,
        _ if is_year(a) => [date(a, number(b), c); 2],
        // 24-01-31 may well have its year first.
        _ if mark == "-" && !is_year(c) => return None,
        _ => [date(c, number(b), a), date(c, number(a), b)],
    };
    Some((dates, time))
}

fn month(name: &str) -> Option<u32> {
    let name = if name.eq_ignore_ascii_case("sept") { "sep" } else { name };
    name.parse::<Month>().ok().map(|month| month.number_from_month())
}

/// Two digits are a year from 1969 to 2068, as in POSIX.
fn full_year(digits: &str) -> Option<i32> {
    match (digits.len(), digits.parse().ok()?) {
        (2, year @ 69..) => Some(1900 + year),
        (2, year) => Some(2000 + year),
        (4, year @ 1..) => Some(year),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_date_is_read_by_each_order() {
        const DAY: &str = "2024-01-31";
        for (text, day_first, month_first) in [
            ("1/2/2024 1:45 PM", "2024-02-01 1:45 PM", "2024-01-02 1:45 PM"),
            ("31.01.2024", DAY, ""),
            ("1/31/24", "", DAY),
            ("31-Jan-24", DAY, DAY),
            ("January 31st, 2024", DAY, DAY),
            ("2024.01.31", DAY, DAY),
            (
                "Wed, 31 Jan 2024 13:45:00 +0100",
                "2024-01-31 13:45:00 +0100",
                "2024-01-31 13:45:00 +0100",
            ),
            ("5 Sept 70", "1970-09-05", "1970-09-05"),
            ("24-01-31", "", ""),
            ("30/02/2024", "", ""),
            ("1 2 2024", "", ""),
            ("31/01/2024 or so", "", ""),
            ("é", "", ""),
        ] {
            assert_eq!(
                super::read(text).map(Option::unwrap_or_default),
                [day_first, month_first],
                "{text}"
            );
        }
    }
}
