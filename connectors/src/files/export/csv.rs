//! Writing CSV and TSV. Text has quotes wherever an import would otherwise read something else.
//!
//! ```text
//! NULL    ''    'NA'    '42'    42    a row that is all NULL
//!         ""    "NA"    "42"    42    NA,NA
//! ```

use std::fmt::Write as _;
use std::io::Write;

use freshetdb::Value;

use super::cells::each_row;
use super::{Export, whole_float};
use crate::files::database::Answer;
use crate::files::spelling::{looks_typed, needs_quotes};
use crate::files::{FileFormat, Result, is_formula};
use crate::quoting::{csv_field, printable};

pub fn write(options: &Export, answer: Answer, out: &mut impl Write) -> Result<()> {
    if options.is_spreadsheet {
        out.write_all("\u{feff}".as_bytes())?;
    }
    let delimiter = if options.format == FileFormat::Tsv { '\t' } else { ',' };
    let (mut line, mut field) = (String::new(), String::new());
    let mut write_row = |row: &[Value]| {
        let null = if row.iter().all(Value::is_null) { "NA" } else { "" };
        line.clear();
        for value in row {
            match value {
                Value::Null => line.push_str(null),
                Value::Text(text) => push(options, text, looks_typed(text), &mut line),
                _ if let Some(number) = whole_float(value) => line.push_str(&number),
                Value::Integer(_) | Value::Float(_) | Value::Decimal(_) => {
                    _ = write!(line, "{value}")
                }
                _ => {
                    field.clear();
                    _ = write!(field, "{value}");
                    push(options, &field, false, &mut line);
                }
            }
            line.push(delimiter);
        }
        line.pop();
        Ok(writeln!(out, "{line}")?)
    };
    write_row(&Vec::from_iter(answer.columns.iter().map(|column| column.name.as_str().into())))?;
    each_row(answer, write_row)
}

fn push(options: &Export, text: &str, is_mistakable: bool, line: &mut String) {
    let guard = if options.is_spreadsheet && is_formula(text) { "'" } else { "" };
    let is_quoted = is_mistakable || needs_quotes(text);
    let text = if options.is_terminal { printable(text) } else { text.into() };
    match is_quoted {
        true => line.push_str(&csv_field(&[guard, &text].concat())),
        false => line.extend([guard, &text]),
    }
}
