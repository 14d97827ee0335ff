//! From the record batches of a fetch to the committed messages in them.
//!
//! A broker sends aborted messages too, with a list of where each aborted transaction begins. One
//! lasts until its producer's next marker:
//!
//! ```text
//! offset     0    1    2        3    4           aborted: producer a, from 1
//! batch      b    a    a:end    a    a:end       messages: 0 and 3
//! ```

use std::collections::HashSet;
use std::io::{self, Read};

use bytes::{Buf, Bytes};
use kafka_protocol::messages::fetch_response::AbortedTransaction;
use kafka_protocol::records::{Compression, RecordBatchDecoder};

/// Of one batch, once it has been decompressed.
const MAX_BATCH_BYTES: usize = 64 << 20;
/// Each takes some 150 bytes here, however small it is.
const MAX_BATCH_MESSAGES: i32 = 1 << 20;
const HEADER_BYTES: usize = 61;
/// How Java's snappy begins a stream of blocks. Its version follows.
const XERIAL: &[u8] = b"\x82SNAPPY\0";

pub struct Message {
    pub partition: i32,
    pub offset: i64,
    pub key: Option<Bytes>,
    pub value: Option<Bytes>,
}

/// The batches of one partition.
pub struct Batches {
    partition: i32,
    bytes: Bytes,
    /// The offset of the first message that has not been given.
    pub next: i64,
    /// The offset after the last batch that was tried, whether or not it could be read.
    pub past: i64,
    /// The aborted transactions that have yet to begin, the first of them last.
    upcoming: Vec<AbortedTransaction>,
    aborting: HashSet<i64>,
}

struct Header {
    last_offset: i64,
    is_transactional: bool,
    is_marker: bool,
    producer: i64,
    count: i32,
}

impl Batches {
    pub fn new(
        partition: i32,
        from: i64,
        bytes: Bytes,
        mut aborted: Vec<AbortedTransaction>,
    ) -> Self {
        aborted.sort_by_key(|transaction| std::cmp::Reverse(transaction.first_offset));
        Self {
            partition,
            bytes,
            next: from,
            past: from,
            upcoming: aborted,
            aborting: HashSet::new(),
        }
    }

    /// The committed messages of the next batch. A fetch may end in a part of one, which is left.
    pub fn read(&mut self) -> Result<Option<Vec<Message>>, String> {
        let length = self.bytes.get(8..12).map(|mut it| (it.get_u32() as usize).saturating_add(12));
        let Some(length) = length.filter(|&it| it <= self.bytes.len()) else { return Ok(None) };
        let mut batch = self.bytes.split_to(length);
        let header = Header::read(&batch);
        // In the older formats, the offset at the start is that of the last message.
        let last = header.as_ref().map_or((&batch[..]).get_i64(), |it| it.last_offset);
        self.past = last.max(self.next).saturating_add(1);
        let header = header?;
        while let Some(begun) = self.upcoming.pop_if(|it| it.first_offset <= header.last_offset) {
            self.aborting.insert(begun.producer_id.0);
        }
        let mut messages = Vec::new();
        if header.is_marker {
            self.aborting.remove(&header.producer);
        } else if !(header.is_transactional && self.aborting.contains(&header.producer)) {
            if header.count > MAX_BATCH_MESSAGES {
                return Err(format!("it is over the limit of {MAX_BATCH_MESSAGES} messages"));
            }
            let decompress = |bytes: &mut Bytes, compression| Ok(decompress(bytes, compression)?);
            let set =
                RecordBatchDecoder::decode_with_custom_compression(&mut batch, Some(decompress));
            let records = set.map_err(|cause| cause.to_string())?.records.into_iter();
            messages.extend(records.filter(|it| it.offset >= self.next).map(|it| Message {
                partition: self.partition,
                offset: it.offset,
                key: it.key,
                value: it.value,
            }));
        }
        // Compaction may have removed a batch's last messages, so only its header says where it ends.
        self.next = self.next.max(header.last_offset.saturating_add(1));
        Ok(Some(messages))
    }
}

impl Header {
    fn read(batch: &[u8]) -> Result<Self, &'static str> {
        if batch.get(16).is_some_and(|&format| format != 2) {
            return Err("it is not in the format that Kafka has had since 0.11");
        }
        let header = batch.get(..HEADER_BYTES).ok_or("it is cut short")?;
        let at = |place: usize| &header[place..];
        let attributes = at(21).get_u16();
        Ok(Self {
            last_offset: at(0).get_i64().saturating_add(at(23).get_i32().into()),
            is_transactional: attributes & 0x10 != 0,
            is_marker: attributes & 0x20 != 0,
            producer: at(43).get_i64(),
            count: at(57).get_i32(),
        })
    }
}

fn decompress(bytes: &Bytes, compression: Compression) -> io::Result<Bytes> {
    let reader: Box<dyn Read> = match compression {
        Compression::None => return Ok(bytes.clone()),
        Compression::Snappy => return unsnap(bytes).map(Bytes::from),
        Compression::Gzip => Box::new(flate2::read::MultiGzDecoder::new(&bytes[..])),
        Compression::Lz4 => Box::new(lz4_flex::frame::FrameDecoder::new(&bytes[..])),
        Compression::Zstd => Box::new(zstd::Decoder::new(&bytes[..])?),
    };
    let mut plain = Vec::new();
    reader.take(MAX_BATCH_BYTES as u64 + 1).read_to_end(&mut plain)?;
    check_size(plain.len()).map(|()| plain.into())
}

/// librdkafka writes one bare block, and Java a stream of them.
fn unsnap(bytes: &[u8]) -> io::Result<Vec<u8>> {
    let mut plain = Vec::new();
    let mut add = |block: &[u8]| {
        check_size(plain.len().saturating_add(snap::raw::decompress_len(block)?))?;
        plain.extend(snap::raw::Decoder::new().decompress_vec(block)?);
        io::Result::Ok(())
    };
    match bytes.strip_prefix(XERIAL).and_then(|rest| rest.get(8..)) {
        None => add(bytes)?,
        Some(mut rest) => {
            while !rest.is_empty() {
                let length = rest.try_get_u32()? as usize;
                add(rest.split_off(..length).ok_or(io::ErrorKind::UnexpectedEof)?)?;
            }
        }
    }
    Ok(plain)
}

fn check_size(bytes: usize) -> io::Result<()> {
    if bytes <= MAX_BATCH_BYTES {
        return Ok(());
    }
    Err(io::Error::other(format!("it is over the limit of {} MiB", MAX_BATCH_BYTES >> 20)))
}

#[cfg(test)]
mod tests {
    use bytes::BytesMut;
    use kafka_protocol::messages::ProducerId;
    use kafka_protocol::records::{Record, RecordBatchEncoder, RecordEncodeOptions};

    use super::super::producer::record;
    use super::*;

    /// A word is a batch: its producer, in upper case for a marker, and a dot for each further message.
    fn log(batches: &str) -> BytesMut {
        let (mut bytes, mut offsets) = (BytesMut::new(), 0..);
        for word in batches.split(' ').map(str::as_bytes) {
            let records = Vec::from_iter(offsets.by_ref().take(word.len()).map(|offset| Record {
                offset,
                sequence: offset as i32,
                transactional: true,
                control: word[0].is_ascii_uppercase(),
                producer_id: word[0].to_ascii_lowercase().into(),
                ..record(None, None)
            }));
            let options = RecordEncodeOptions { version: 2, compression: Compression::None };
            RecordBatchEncoder::encode(&mut bytes, &records, &options).unwrap();
        }
        bytes
    }

    fn read(bytes: &[u8], from: i64, aborted: &[(u8, i64)]) -> Result<(Vec<i64>, i64), String> {
        let aborted = aborted.iter().map(|&(producer, first)| {
            let producer = ProducerId(producer.into());
            AbortedTransaction::default().with_producer_id(producer).with_first_offset(first)
        });
        let mut batches = Batches::new(0, from, bytes.to_vec().into(), aborted.collect());
        let mut offsets = Vec::new();
        while let Some(messages) = batches.read()? {
            offsets.extend(messages.iter().map(|message| message.offset));
        }
        Ok((offsets, batches.next))
    }

    #[test]
    fn aborted_messages_and_markers_are_passed_over() {
        let log = log("b a. b A a B A a A");
        assert_eq!(read(&log, 0, &[(b'a', 8), (b'a', 1)]).unwrap(), (vec![0, 3, 5], 10));
        assert_eq!(read(&log, 2, &[(b'b', 0)]).unwrap(), (vec![2, 5, 8], 10));
    }

    #[test]
    fn a_batch_that_is_cut_is_left_and_one_that_is_damaged_is_refused() {
        let mut log = log("a. a..");
        assert_eq!(read(&log[..log.len() - 1], 0, &[]).unwrap(), (vec![0, 1], 2));
        *log.last_mut().unwrap() ^= 1;
        assert!(read(&log, 0, &[]).unwrap_err().contains("redundancy check"));
    }

    #[test]
    fn snappy_is_read_in_both_forms() {
        let block = snap::raw::Encoder::new().compress_vec(b"abc").unwrap();
        let framed = [&(block.len() as u32).to_be_bytes()[..], &block].concat();
        let stream = [XERIAL, &[0, 0, 0, 1, 0, 0, 0, 1], &framed, &framed].concat();
        assert_eq!(unsnap(&block).unwrap(), b"abc");
        assert_eq!(unsnap(&stream).unwrap(), b"abcabc");
        assert!(unsnap(&stream[..stream.len() - 1]).is_err());
    }

    #[test]
    fn a_batch_that_unpacks_past_the_limit_is_refused() {
        let packed = zstd::encode_all(&vec![0; MAX_BATCH_BYTES + 1][..], 1).unwrap();
        let claim = vec![0xff, 0xff, 0xff, 0xff, 0x07];
        for (bytes, compression) in [(packed, Compression::Zstd), (claim, Compression::Snappy)] {
            let refusal = decompress(&bytes.into(), compression).unwrap_err().to_string();
            assert_eq!(refusal, "it is over the limit of 64 MiB");
        }
    }
}
