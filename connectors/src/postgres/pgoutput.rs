//! The messages of the `pgoutput` plugin, in version 1 of its protocol.
//!
//! A transaction comes whole and after its commit, in the order of commits. A table's shape comes
//! before its first row, and again whenever it may have changed.

use bytes::Bytes;

use super::lsn::Lsn;
use super::names::Name;
use crate::client::{Fields, Result, malformed};

pub enum Message {
    /// With the place where the transaction's commit record starts.
    Begin(Lsn),
    /// With the place where that ends.
    Commit(Lsn),
    Shape(u32, Shape),
    Change(u32, Change),
    Truncate(Vec<u32>),
    /// Nothing that a mirror needs.
    Other,
}

/// What the log says of a table. It has no numbers for the columns, and no defaults.
pub struct Shape {
    pub name: Name,
    pub columns: Vec<ShapeColumn>,
}

pub struct ShapeColumn {
    pub name: String,
    pub type_oid: u32,
    /// Under REPLICA IDENTITY FULL, none is.
    pub is_key: bool,
}

/// An insert has no `old`, and a delete no `new`. Unless the identity is FULL, `old` has only the
/// key, and an update that keeps its key has none.
pub struct Change {
    pub is_insert: bool,
    pub old: Option<Vec<Cell>>,
    pub new: Option<Vec<Cell>>,
}

pub enum Cell {
    Null,
    /// A large value that an update has left alone, and that the log so lacks.
    Unchanged,
    Text(Bytes),
}

impl Change {
    /// Roughly the memory that its values take.
    pub fn bytes(&self) -> usize {
        let cells = self.old.iter().chain(&self.new).flatten();
        cells.map(|cell| if let Cell::Text(text) = cell { 32 + text.len() } else { 32 }).sum()
    }
}

impl Message {
    pub fn read(mut fields: Fields) -> Result<Self> {
        Ok(match fields.u8()? {
            b'B' => Self::Begin(Lsn(fields.u64()?)),
            b'C' => {
                let (_flags, _start) = (fields.u8()?, fields.u64()?);
                Self::Commit(Lsn(fields.u64()?))
            }
            b'R' => Self::Shape(fields.u32()?, shape(&mut fields)?),
            kind @ (b'I' | b'U' | b'D') => Self::Change(fields.u32()?, change(kind, &mut fields)?),
            b'T' => {
                let (count, _options) = (fields.u32()?, fields.u8()?);
                Self::Truncate((0..count).map(|_| fields.u32()).collect::<Result<_>>()?)
            }
            // The origin of a transaction, and the name of a type.
            b'O' | b'Y' => Self::Other,
            _ => return Err(malformed()),
        })
    }
}

fn shape(fields: &mut Fields) -> Result<Shape> {
    let name = Name { schema: fields.text()?, bare: fields.text()? };
    let is_full = fields.u8()? == b'f';
    let columns = (0..fields.i16()?).map(|_| {
        let (flags, name) = (fields.u8()?, fields.text()?);
        let (type_oid, _modifier) = (fields.u32()?, fields.i32()?);
        Ok(ShapeColumn { name, type_oid, is_key: flags & 1 == 1 && !is_full })
    });
    Ok(Shape { name, columns: columns.collect::<Result<_>>()? })
}

fn change(kind: u8, fields: &mut Fields) -> Result<Change> {
    let mut change = Change { is_insert: kind == b'I', old: None, new: None };
    while !fields.rest().is_empty() {
        match fields.u8()? {
            b'K' | b'O' => change.old = Some(row(fields)?),
            b'N' => change.new = Some(row(fields)?),
            _ => return Err(malformed()),
        }
    }
    Ok(change)
}

fn row(fields: &mut Fields) -> Result<Vec<Cell>> {
    let cells = (0..fields.i16()?).map(|_| match fields.u8()? {
        b'n' => Ok(Cell::Null),
        b'u' => Ok(Cell::Unchanged),
        b't' => fields.counted()?.map(Cell::Text).ok_or_else(malformed),
        _ => Err(malformed()),
    });
    cells.collect()
}
