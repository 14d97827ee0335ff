//! The members of JSON objects, put in the order of columns.
//!
//! A column whose name has dots looks inside objects, as in `Database::append_json`.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::json::malformed;
use super::{Cell, Kind};
use crate::files::database::Field;
use crate::files::error::excerpt;
use crate::files::names::{self, FORMS, MAX_COLUMNS};

/// A file may have any number of different names, and only this many are remembered.
const KNOWN_NAMES: usize = 10_000;

/// What a member's name stands for.
#[derive(Clone, Copy)]
struct Found {
    place: Option<usize>,
    is_exact: bool,
    has_columns_within: bool,
}

#[derive(Clone, Default)]
pub struct Members {
    pub names: Vec<String>,
    /// The names in each of [`FORMS`], once they are a table's. Until then any name is added.
    forms: Option<[Vec<String>; 3]>,
    known: HashMap<String, Found>,
    /// Some of the names that no column takes.
    pub unknown: BTreeSet<String>,
}

impl Members {
    pub fn of(columns: &[Field]) -> Self {
        let names = Vec::from_iter(columns.iter().map(|column| column.name.clone()));
        let forms = Some(FORMS.map(|form| names.iter().map(|name| form(name)).collect()));
        Self { names, forms, ..Self::default() }
    }

    /// Finds each column's field in `object`, which is a part of `text`.
    pub fn find(&mut self, text: &str, object: &str, cells: &mut Vec<Cell>) -> Result<(), String> {
        cells.clear();
        if !object.starts_with('{') {
            return Err(format!("a row is a JSON object, and this is {}", excerpt(object)));
        }
        match self.find_within("", text, object, cells)? {
            true => Ok(()),
            false => Err(format!(
                "none of its fields is named as a column. Those are {}",
                names::listed(self.names.iter())
            )),
        }
    }

    /// Says whether the object is empty, or has a member that some column looks for.
    fn find_within(
        &mut self,
        prefix: &str,
        text: &str,
        object: &str,
        cells: &mut Vec<Cell>,
    ) -> Result<bool, String> {
        let Object(members) = serde_json::from_str(object).map_err(malformed)?;
        let mut is_known = members.is_empty();
        for (Name(name), value) in members {
            let path = if prefix.is_empty() { name } else { format!("{prefix}{name}").into() };
            let (found, value) = (self.look_up(&path)?, value.get());
            if let Some(place) = found.place {
                cells.resize(self.names.len(), Cell::default());
                if found.is_exact || cells[place].kind == Kind::Missing {
                    let start = value.as_ptr().addr() - text.as_ptr().addr();
                    cells[place] = Cell { kind: Kind::Json, start, end: start + value.len() };
                }
            }
            if found.has_columns_within && value.starts_with('{') {
                self.find_within(&format!("{path}."), text, value, cells)?;
            }
            if found.place.is_some() || found.has_columns_within {
                is_known = true;
            } else if prefix.is_empty()
                && self.unknown.len() < 100
                && !self.unknown.contains(&*path)
            {
                self.unknown.insert(format!("{path:.100}"));
            }
        }
        Ok(is_known)
    }

    /// The place of the column that takes a member.
    pub fn place(&mut self, name: &str) -> Result<Option<usize>, String> {
        Ok(self.look_up(name)?.place)
    }

    fn look_up(&mut self, path: &str) -> Result<Found, String> {
        if let Some(found) = self.known.get(path) {
            return Ok(*found);
        }
        let found = match &self.forms {
            Some(forms) => {
                let place_in = |(form, names): (fn(&str) -> String, &Vec<String>)| {
                    let path = form(path);
                    names.iter().position(|name| *name == path)
                };
                let place = FORMS.into_iter().zip(forms).find_map(place_in);
                let prefix = format!("{}.", names::loose(path));
                Found {
                    place,
                    is_exact: place.is_some_and(|place| self.names[place] == path),
                    has_columns_within: forms[2].iter().any(|name| name.starts_with(&prefix)),
                }
            }
            None if self.names.len() == MAX_COLUMNS => {
                return Err(format!(
                    "the rows have over {MAX_COLUMNS} different fields, which is the limit of a table"
                ));
            }
            None => {
                self.names.push(path.into());
                Found {
                    place: Some(self.names.len() - 1),
                    is_exact: true,
                    has_columns_within: false,
                }
            }
        };
        if self.forms.is_none() || self.known.len() < KNOWN_NAMES && path.len() < 1000 {
            self.known.insert(path.into(), found);
        }
        Ok(found)
    }
}

/// A member's name, which is copied only if it has escapes.
#[derive(Deserialize)]
struct Name<'j>(#[serde(borrow)] Cow<'j, str>);

/// An object's members, in their order.
struct Object<'j>(Vec<(Name<'j>, &'j RawValue)>);

impl<'j> Deserialize<'j> for Object<'j> {
    fn deserialize<D: Deserializer<'j>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_map(Self(Vec::new()))
    }
}

impl<'j> Visitor<'j> for Object<'j> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'j>>(mut self, mut members: M) -> Result<Self, M::Error> {
        while let Some(member) = members.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
