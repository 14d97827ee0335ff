//! What a column has shown of its convention, and what to do if that is nothing.

use super::{Readings, Spelling, Subject};
use crate::files::error::excerpt;
use crate::files::{FileError, Result};

const POINT: usize = 0;
const COMMA: usize = 1;
const DAY_FIRST: usize = 0;

/// A field, and its line.
type Witness = (u64, String);

#[derive(Clone, Debug)]
pub struct Tally {
    pub(super) subject: Subject,
    /// The convention that the user gave, or that was decided on for want of a witness.
    chosen: Option<usize>,
    /// The first field that only each convention reads.
    only: [Option<Witness>; 2],
    /// The first field that they read differently, and how.
    either: Option<(Witness, [String; 2])>,
    /// Whether each convention makes a fraction of some such field.
    makes_fraction: [bool; 2],
}

impl Tally {
    pub(super) fn new(subject: Subject, spelling: &Spelling) -> Self {
        Self {
            subject,
            chosen: spelling.side(subject),
            only: [None, None],
            either: None,
            makes_fraction: [false; 2],
        }
    }

    /// The column's convention, if that is known.
    pub(super) fn side(&self) -> Option<usize> {
        self.chosen.or_else(|| self.witnessed())
    }

    /// The convention of the earliest witness.
    fn witnessed(&self) -> Option<usize> {
        (0..2)
            .filter_map(|side| Some((self.only[side].as_ref()?.0, side)))
            .min()
            .map(|(_, side)| side)
    }

    pub fn is_settled(&self) -> bool {
        self.side().is_some()
    }

    /// Whether some field cannot be read by the column's convention.
    pub(super) fn is_mixed(&self) -> bool {
        self.side().is_some_and(|side| self.only[1 - side].is_some())
    }

    pub(super) fn count(&mut self, readings: &Readings, line: u64, text: &str) {
        let witness = || (line, excerpt(text));
        match readings {
            [Some(a), Some(b)] if a != b => {
                self.either.get_or_insert_with(|| (witness(), [a.clone(), b.clone()]));
                let has_fraction = |it: &str| it.contains('.') && !it.ends_with(".000");
                self.makes_fraction = [
                    self.makes_fraction[0] || has_fraction(a),
                    self.makes_fraction[1] || has_fraction(b),
                ];
            }
            [Some(_), None] => _ = self.only[0].get_or_insert_with(witness),
            [None, Some(_)] => _ = self.only[1].get_or_insert_with(witness),
            _ => {}
        }
    }

    fn flags(&self) -> &'static str {
        match self.subject {
            Subject::Number => "Pass --decimal point or --decimal comma",
            Subject::Date => "Pass --dates day-first or --dates month-first",
        }
    }

    /// The error for a field that only the other convention reads.
    ///
    /// It is a bad row only if the user chose. Otherwise it may be the earlier rows that are wrong.
    pub(super) fn contradiction(&self, side: usize, text: &str, spelling: &Spelling) -> FileError {
        let names = match self.subject {
            Subject::Number => ["a decimal point", "a decimal comma"],
            Subject::Date => ["the day first", "the month first"],
        };
        let (text, own, other) = (excerpt(text), names[1 - side], names[side]);
        let witness = self.only[side].as_ref().or(self.either.as_ref().map(|(witness, _)| witness));
        match witness.filter(|_| spelling.side(self.subject).is_none()) {
            Some((line, earlier)) => FileError::new(format!(
                "{text} has {own}, and {earlier} in line {line} was read with {other}. {}",
                self.flags()
            )),
            None => FileError::new(format!("{text} is not written with {other}")).of_bad_row(),
        }
    }

    /// Settles a column that has no witness in the whole file, by the other columns or by custom.
    pub fn decide(&mut self, all: &[Tally], delimiter: Option<u8>, is_integer: bool) -> Result<()> {
        let Some(((line, text), readings)) = self.either.as_ref().filter(|_| !self.is_settled())
        else {
            return Ok(());
        };
        let alike = all.iter().filter(|other| other.subject == self.subject);
        let mut sides = alike.filter_map(Tally::witnessed);
        let first = sides.next();
        let (elsewhere, is_unanimous) = (first, sides.all(|side| Some(side) == first));
        let (agreed, has_dots) = (
            elsewhere.filter(|_| is_unanimous),
            text.split(' ').next().is_some_and(|it| it.contains('.')),
        );
        self.chosen = match self.subject {
            // Nobody who writes dates with dots puts the month first.
            Subject::Date => agreed.or(has_dots.then_some(DAY_FIRST)),
            // Semicolons are there because commas are in the numbers, or else for no reason.
            Subject::Number if delimiter == Some(b';') => {
                let whole = [POINT, COMMA]
                    .into_iter()
                    .find(|&side| !self.makes_fraction[side] && self.makes_fraction[1 - side]);
                agreed.or(whole.filter(|_| is_integer))
            }
            Subject::Number if has_dots && is_integer => agreed,
            // 1.234 is how a clean file has it, and no other column makes that a thousand.
            Subject::Number if has_dots => Some(POINT).filter(|_| agreed != Some(COMMA)),
            Subject::Number => agreed.or(is_integer.then_some(POINT)),
        };
        if self.chosen.is_none() {
            let [a, b] = readings;
            let problem = format!(
                "{text} may be {a} or {b}, and no other value in the column says which. {}",
                self.flags()
            );
            return Err(FileError::new(problem).at(*line));
        }
        Ok(())
    }
}
