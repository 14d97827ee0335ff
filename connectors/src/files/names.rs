//! The names in a file, and the columns that they stand for.
//!
//! ```text
//! in the file     " Unit Price "
//! a new column    unit_price
//! also matches    UnitPrice, unit-price
//! ```

use std::collections::HashMap;

use super::database::Field;
use super::error::excerpt;
use super::{FileError, Result};

/// The most that a table can have.
pub(super) const MAX_COLUMNS: usize = 1600;

/// Forms in which two names may be equal, from the strictest on.
pub(super) const FORMS: [fn(&str) -> String; 3] = [str::to_owned, folded, loose];

/// The name that SQL can give without quotes, if the file's is made of words.
fn folded(name: &str) -> String {
    Vec::from_iter(name.split_whitespace()).join("_").to_lowercase()
}

/// An underscore at the start counts, since `_id` is seldom `id`.
pub(super) fn loose(name: &str) -> String {
    let is_kept = |&(at, c): &(usize, char)| at == 0 || !matches!(c, '_' | '-' | '(' | ')');
    folded(name).char_indices().filter(is_kept).map(|(_, c)| c).collect()
}

/// The names of a new table's columns. Those that folding would make equal stay as they are.
pub(super) fn of_new_columns(names: &[String]) -> Vec<String> {
    let mut counts = HashMap::<String, usize>::new();
    names.iter().for_each(|name| *counts.entry(folded(name)).or_default() += 1);
    let new = |name: &String| {
        Some(folded(name)).filter(|new| counts[new] == 1 && !new.is_empty()).unwrap_or(name.clone())
    };
    names.iter().map(new).collect()
}

/// For each name, the place of its column. No column is given twice.
pub(super) fn places(names: &[String], columns: &[Field]) -> Vec<Option<usize>> {
    let (mut places, mut is_taken) = (vec![None; names.len()], vec![false; columns.len()]);
    for form in FORMS {
        let free = columns.iter().enumerate().rev().filter(|(place, _)| !is_taken[*place]);
        let mut free: HashMap<_, _> = free.map(|(place, it)| (form(&it.name), place)).collect();
        for (name, place) in names.iter().zip(&mut places).filter(|(_, place)| place.is_none()) {
            *place = free.remove(&form(name)).inspect(|&place| is_taken[place] = true);
        }
    }
    places
}

pub(super) fn refuse_twins(names: &[String]) -> Result<()> {
    match names.iter().enumerate().find(|(at, name)| names[..*at].contains(name)) {
        Some((_, twin)) => Err(FileError::new("the file names it twice").in_column(twin)),
        None => Ok(()),
    }
}

/// As [`places`], for the header of a whole file.
///
/// A name that no column has may be a mistyped one, so it is refused unless every column is named.
pub(super) fn bind(
    names: &[String],
    table: &str,
    columns: &[Field],
    skips_unknown: bool,
) -> Result<Vec<Option<usize>>> {
    refuse_twins(names)?;
    let places = places(names, columns);
    let mut unnamed =
        columns.iter().enumerate().filter(|(at, _)| !places.contains(&Some(*at))).map(|(_, it)| it);
    let is_none_known = places.iter().all(Option::is_none);
    if let Some(unknown) = places.iter().position(Option::is_none)
        && (is_none_known || !skips_unknown && unnamed.clone().next().is_some())
    {
        let cure = match is_none_known {
            true => "The header must name some of them. If there is none, pass --no-header",
            false => "Rename it, or pass --skip-unknown-columns",
        };
        let (name, all) = (excerpt(&names[unknown]), listed(columns.iter().map(|it| &it.name)));
        return Err(FileError::new(format!(
            "\"{table}\" has no column {name}. Its columns are {all}. {cure}"
        )));
    }
    match unnamed.find(|column| !column.is_nullable && !column.has_default) {
        Some(missing) => {
            Err(FileError::new("the header lacks it, and it is NOT NULL").in_column(&missing.name))
        }
        None => Ok(places),
    }
}

/// Says which of a file's names were left out, if any were.
pub(super) fn unknown_note<'a>(names: impl Iterator<Item = &'a String>) -> Option<String> {
    let names = listed(names);
    (!names.is_empty())
        .then(|| format!("the table has no column for these, so they were left out: {names}"))
}

/// The first of some names, for a message.
pub(super) fn listed<'a>(mut names: impl Iterator<Item = &'a String>) -> String {
    let mut shown = Vec::from_iter(names.by_ref().take(30).map(|name| format!("{name:.60}")));
    shown.extend(names.next().map(|_| "...".into()));
    shown.join(", ")
}
