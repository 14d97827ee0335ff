//! A source and a sink for Kafka, on a small blocking client.
//!
//! Each keeps its position on the side that it writes to, in the same commit as what it writes:
//!
//! ```text
//! source   one Freshet commit       the rows of a fetch, and the next offset of each partition
//! sink     one Kafka transaction    the messages of whole commits, and the position after them
//! ```

mod client;
mod options;
mod sink;
mod source;

pub(crate) use self::sink::KafkaSink;
pub(crate) use self::source::KafkaSource;
use crate::host::Failure;

type Result<T, E = Failure> = std::result::Result<T, E>;
