//! Telling a file's format from its first bytes.

use super::text::{PARQUET_START, Text};
use super::{debezium, json};
use crate::files::database::Field;
use crate::files::{FileError, FileFormat, Result};

/// The format of a file that nobody has named one for. Its content counts for more than its name.
pub fn detect(
    text: &Text,
    named: Option<FileFormat>,
    columns: Option<&[Field]>,
) -> Result<FileFormat> {
    const OTHERS: [(&[u8], &str); 4] = [
        (b"PK\x03\x04", "a workbook or a zip archive. Save it as CSV, or unpack it"),
        (b"\xd0\xcf\x11\xe0", "a workbook. Save it as CSV"),
        (b"\x28\xb5\x2f\xfd", "compressed with zstd. Unpack it, into a pipe if you like"),
        (b"\xfd7zXZ", "compressed with xz. Unpack it, into a pipe if you like"),
    ];
    let start = text.pending();
    if let Some((_, what)) = OTHERS.iter().find(|(magic, _)| start.starts_with(magic)) {
        return Err(FileError::new(format!("the file is {what}")));
    }
    let mut marks = start.iter().filter(|byte| !byte.is_ascii_whitespace());
    let is_json = matches!(
        (marks.next(), marks.next()),
        (Some(b'{'), Some(b'"' | b'}')) | (Some(b'['), Some(b'{' | b']'))
    );
    let mut first_line = start.iter().take_while(|byte| !matches!(byte, b'\n' | b'\r'));
    Ok(match named {
        _ if start.starts_with(PARQUET_START) => FileFormat::Parquet,
        _ if is_json || matches!(named, Some(FileFormat::Json | FileFormat::JsonLines)) => {
            match debezium::is_event(json::first_object(start), columns.unwrap_or_default()) {
                true => FileFormat::Debezium,
                false => {
                    named.filter(|it| *it == FileFormat::JsonLines).unwrap_or(FileFormat::Json)
                }
            }
        }
        Some(FileFormat::Tsv)
            if !start.contains(&b'\t') && first_line.any(|byte| matches!(byte, b',' | b';')) =>
        {
            FileFormat::Csv
        }
        _ => named.unwrap_or(FileFormat::Csv),
    })
}
