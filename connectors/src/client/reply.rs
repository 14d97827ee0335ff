//! What a server sends in answer to a query.

use bytes::Bytes;
use postgres_protocol::message::backend;

use super::{Fields, Report, Result, malformed};

const COPY_BOTH_RESPONSE_TAG: u8 = b'W';

/// Each statement of a query gives one of these, and [`Reply::Ready`] follows the last:
///
/// ```text
/// Done      Columns Row* Done      CopyOut CopyData* Done      CopyIn Done
/// ```
#[derive(Debug)]
pub enum Reply {
    Columns(Vec<Column>),
    /// Its values, as text.
    Row(Vec<Option<Bytes>>),
    /// With the command's tag, such as `INSERT 0 3`.
    Done(String),
    /// The server waits for [`write_copy`](super::Client::write_copy) and [`end_copy`](super::Client::end_copy).
    CopyIn,
    CopyOut,
    /// Replication has begun.
    CopyBoth,
    CopyData(Bytes),
    /// It may come anywhere.
    Notice(Box<Report>),
    Ready,
}

#[derive(Debug)]
pub struct Column {
    pub name: String,
    pub type_oid: u32,
    /// Such as a precision and a scale, or -1.
    pub type_modifier: i32,
}

impl Reply {
    /// Gives nothing for a message that says nothing new.
    pub(super) fn read(tag: u8, mut fields: Fields) -> Result<Option<Self>> {
        Ok(Some(match tag {
            backend::ROW_DESCRIPTION_TAG => {
                let columns = (0..fields.i16()?).map(|_| column(&mut fields));
                Self::Columns(columns.collect::<Result<_>>()?)
            }
            backend::DATA_ROW_TAG => {
                Self::Row((0..fields.i16()?).map(|_| fields.counted()).collect::<Result<_>>()?)
            }
            backend::COMMAND_COMPLETE_TAG => Self::Done(fields.text()?),
            backend::COPY_IN_RESPONSE_TAG => Self::CopyIn,
            backend::COPY_OUT_RESPONSE_TAG => Self::CopyOut,
            COPY_BOTH_RESPONSE_TAG => Self::CopyBoth,
            backend::COPY_DATA_TAG => Self::CopyData(fields.into_rest()),
            backend::NOTICE_RESPONSE_TAG => Self::Notice(Report::read(fields)?),
            backend::COPY_DONE_TAG
            | backend::EMPTY_QUERY_RESPONSE_TAG
            | backend::NOTIFICATION_RESPONSE_TAG
            | backend::PARAMETER_STATUS_TAG => return Ok(None),
            _ => return Err(malformed()),
        }))
    }
}

fn column(fields: &mut Fields) -> Result<Column> {
    let (name, _table_and_number) = (fields.text()?, fields.bytes(6)?);
    let (type_oid, _size) = (fields.u32()?, fields.i16()?);
    let (type_modifier, _format) = (fields.i32()?, fields.i16()?);
    Ok(Column { name, type_oid, type_modifier })
}

/// The rows that a command's tag says were written.
pub fn changed_rows(tag: &str) -> u64 {
    let is_write =
        ["INSERT ", "UPDATE ", "DELETE ", "SELECT ", "COPY "].iter().any(|it| tag.starts_with(it));
    tag.rsplit(' ').next().and_then(|count| count.parse().ok()).filter(|_| is_write).unwrap_or(0)
}
