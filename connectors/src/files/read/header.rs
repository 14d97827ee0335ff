//! Finding the delimiter and the header of a CSV file, from its first lines.
//!
//! With a table, they are those that name the most columns. Without one, the delimiter is the one that
//! gives most lines the same number of fields, and the header is the first line that fills them:
//!
//! ```text
//! Sales in 2024;;       a title
//! id;region;amount      the header
//! 1;north;12,5
//! ```

use std::cmp::Reverse;
use std::collections::HashSet;

use super::csv::{Csv, Dialect};
use super::{Kind, Record, Text};
use crate::files::database::Field;
use crate::files::names::{self, MAX_COLUMNS};
use crate::files::spelling::{is_number_or_date, looks_typed, needs_quotes};
use crate::files::{FileError, Result};

const DELIMITERS: [u8; 4] = *b",;\t|";
const SAMPLE_RECORDS: usize = 100;

/// Where the names of a file's columns are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Header {
    #[default]
    Sought,
    Line(u64),
    Absent,
}

/// What the user has said of a CSV file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Layout {
    pub delimiter: Option<u8>,
    pub header: Header,
}

/// One of the first records that are not blank.
struct Line {
    /// The bytes and the lines before it.
    offset: usize,
    above: u64,
    fields: Vec<String>,
    /// The number of fields up to the last that is not empty.
    reach: usize,
    is_sound: bool,
    is_all_quoted: bool,
}

/// The first records, as one delimiter has them.
struct Sample {
    delimiter: u8,
    lines: Vec<Line>,
}

impl Sample {
    fn take(text: &Text, delimiter: u8) -> Self {
        let (dialect, mut charset) = (Dialect { delimiter, is_spaced: true }, text.charset);
        let (mut lines, mut cells, mut offset, mut above) = (Vec::new(), Vec::new(), 0, 0);
        while lines.len() < SAMPLE_RECORDS
            && let bytes = &text.pending()[offset..]
            && let Some(span) = dialect.scan(bytes, text.is_whole(), &mut cells)
        {
            let field = |cell: &super::Cell| {
                let mut field = String::new();
                _ = charset.decode(&bytes[cell.start..cell.end], &mut field);
                field.trim().replace("\"\"", "\"")
            };
            let fields = Vec::from_iter(cells.iter().take(2 * MAX_COLUMNS).map(field));
            if let Some(last) = fields.iter().rposition(|field| !field.is_empty()) {
                let is_all_quoted = cells[..=last].iter().all(|cell| cell.kind == Kind::Quoted);
                lines.push(Line {
                    offset,
                    above,
                    fields,
                    reach: last + 1,
                    is_sound: span.fault.is_none(),
                    is_all_quoted,
                });
            }
            (offset, above) = (offset + span.next, above + span.lines);
        }
        Self { delimiter, lines }
    }

    /// How many of `known` the best line names, and its place.
    fn by_names(&self, known: &HashSet<String>, candidates: usize) -> (usize, Reverse<usize>) {
        let named = |line: &Line| {
            let names = HashSet::from_iter(line.fields.iter().map(|name| names::loose(name)));
            known.intersection(&names).count()
        };
        let lines = self.lines.iter().take(candidates).enumerate();
        lines.map(|(place, line)| (named(line), Reverse(place))).max().unwrap_or_default()
    }

    /// How well the delimiter fits, and the place of the header.
    fn by_shape(&self, candidates: usize) -> ((bool, usize, bool, usize), usize) {
        let of_width = |width: usize| {
            self.lines.iter().filter(move |it| it.is_sound && it.fields.len() == width)
        };
        let widths = self.lines.iter().take(candidates).rev().map(|line| line.fields.len());
        let merit = |&width: &usize| {
            let count = of_width(width).count();
            (count, count > 1 && width > 1)
        };
        let width = widths.max_by_key(merit).unwrap_or(1);
        let reach = of_width(width).map(|line| line.reach).max().unwrap_or(1);
        let is_title = |line: &Line| {
            let filled = line.fields.iter().filter(|field| !field.is_empty()).count();
            line.reach < reach && filled <= 2.max(reach / 2)
        };
        let place =
            self.lines.iter().take(candidates).position(|line| !is_title(line)).unwrap_or(0);
        ((width > 1, of_width(width).count(), !self.is_data(place), width), place)
    }

    /// Whether a line has numbers or dates, and has them just where the next does.
    fn is_data(&self, place: usize) -> bool {
        let Some(line) = self.lines.get(place) else { return false };
        let next = self.lines.get(place + 1).unwrap_or(line);
        let are_alike = |(a, b): (&String, &String)| {
            a.is_empty() || b.is_empty() || is_number_or_date(a) == is_number_or_date(b)
        };
        line.fields.iter().any(|field| is_number_or_date(field))
            && line.fields.iter().zip(&next.fields).all(are_alike)
    }
}

/// Consumes all that comes before the first row. It is `None` if there is no whole line with a field.
pub fn read(
    text: &mut Text,
    layout: Layout,
    columns: Option<&[Field]>,
    notes: &mut Vec<String>,
) -> Result<Option<Csv>> {
    let (mut delimiter, mut record) = (layout.delimiter, Record::default());
    let by_line = Dialect { delimiter: b'\0', is_spaced: false };
    // Excel's way to name the delimiter.
    if let [b's', b'e', b'p', b'=', named @ (b',' | b';' | b'\t' | b'|'), b'\r' | b'\n', ..] =
        *text.pending()
    {
        delimiter.get_or_insert(named);
        by_line.read(text, &mut record)?;
    }
    if let Header::Line(line) = layout.header {
        while text.place.lines + 1 < line && by_line.read(text, &mut record)? {}
    }
    let delimiters = delimiter.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
    let samples = loop {
        let samples = Vec::from_iter(delimiters.iter().map(|&it| Sample::take(text, it)));
        if samples.iter().any(|sample| sample.lines.len() > 1) || !text.fill()? {
            break samples;
        }
    };
    let (sample, place) = choose(&samples, layout.header, columns);
    let Some(line) = sample.lines.get(place) else { return Ok(None) };
    let header_line = text.place.lines + line.above + 1;
    if layout.header == Header::Sought && columns.is_none() && sample.is_data(place) {
        let problem = format!(
            "the header looks like a row. Pass --no-header if it is one, or else --header-line {header_line}"
        );
        return Err(FileError::new(problem).at(header_line));
    }
    if place > 0 {
        notes.push(format!("line {header_line} was taken for the header, and what is above it for a title. --header-line names another"));
    }
    text.consume(line.offset, line.above);
    let mut dialect = Dialect { delimiter: sample.delimiter, is_spaced: true };
    let names = match (layout.header, columns) {
        (Header::Absent, Some(columns)) => {
            columns.iter().take(line.fields.len()).map(|it| it.name.clone()).collect()
        }
        (Header::Absent, None) => (0..line.fields.len()).map(unnamed).collect(),
        _ => {
            dialect.read(text, &mut record)?;
            if let Some((_, fault)) = record.fault.take() {
                return Err(FileError::new(fault).at(header_line));
            }
            let name = |place| match record.field(place) {
                (_, name) if name.trim().is_empty() => unnamed(place),
                (Kind::Bare, name) => name.trim().into(),
                (_, name) => name.into(),
            };
            Vec::from_iter((0..line.reach).map(name))
        }
    };
    if names.len() > MAX_COLUMNS {
        return Err(FileError::new(format!(
            "there are over {MAX_COLUMNS} columns, which is the limit"
        ))
        .at(header_line));
    }
    // The spaces are part of the delimiter only if the header has them after each.
    let delimiters = record.as_written().as_bytes().split(|&byte| byte == sample.delimiter);
    dialect.is_spaced = record.width() > 1 && delimiters.skip(1).all(|rest| rest.starts_with(b" "));
    let first_row = sample.lines.get(place + 1);
    let padded_width = first_row.map_or(0, |row| row.fields.len()).max(line.fields.len());
    let quotes_all = line.is_all_quoted
        && layout.header != Header::Absent
        && (0..line.reach).any(|place| is_word(record.field(place).1));
    Ok(Some(Csv { dialect, names, header_line, padded_width, quotes_all, total_line: None }))
}

/// The sample with the right delimiter, and the place of its header. The first of equals wins.
fn choose<'s>(
    samples: &'s [Sample],
    header: Header,
    columns: Option<&[Field]>,
) -> (&'s Sample, usize) {
    let candidates = if header == Header::Sought { SAMPLE_RECORDS } else { 1 };
    let columns = columns.filter(|_| header != Header::Absent).unwrap_or_default();
    let known = HashSet::from_iter(columns.iter().map(|column| names::loose(&column.name)));
    let judged = samples.iter().rev().map(|sample| {
        let ((named, Reverse(by_name)), (fit, by_shape)) =
            (sample.by_names(&known, candidates), sample.by_shape(candidates));
        // Below the first full line are rows, and a value that equals a column's name makes none a header.
        let is_header =
            named > 0 && (by_name <= by_shape || 2 * named > sample.lines[by_name].reach.max(2));
        match is_header {
            true => ((named, fit), sample, by_name),
            false => ((0, fit), sample, by_shape),
        }
    });
    judged
        .max_by_key(|(merit, ..)| *merit)
        .map_or((&samples[0], 0), |(_, sample, place)| (sample, place))
}

fn unnamed(place: usize) -> String {
    format!("column_{}", place + 1)
}

/// Whether an export would write a name without quotes, with or without a spreadsheet's guard.
fn is_word(name: &str) -> bool {
    let unguarded = name.strip_prefix('\'').unwrap_or(name);
    ![name, unguarded].into_iter().any(|text| needs_quotes(text) || looks_typed(text))
}
