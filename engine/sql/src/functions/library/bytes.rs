//! Bytes, their encodings as text, and hashes.

use std::sync::Arc;

use freshet_storage::data::{SqlType, Value};
use freshet_storage::{Result, bail, error};
use md5::Md5;
use sha1::Sha1;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use super::count;
use super::text::span;
use crate::functions::builtin::*;
use crate::functions::evaluate::Arguments;

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("length octet_length", &[BYTES], INTEGER, |a| Ok(count(a.bytes(0).len()))),
    row("substr substring", &[BYTES, INTEGER, INTEGER], BYTES, |a| {
        let (bytes, places) = (a.bytes(0), span(a.integer(1), a.maybe_integer(2))?);
        Ok(bytes[places.start.min(bytes.len())..places.end.min(bytes.len())].into())
    })
    .optional(1),
    row("encode", &[BYTES, TEXT], TEXT, |a| encode(&a.bytes(0), a.text(1))),
    row("decode", &[TEXT, TEXT], BYTES, |a| decode(a.text(0), a.text(1))),
    row("convert_to", &[TEXT, TEXT], BYTES, |a| {
        check_utf8(a.text(1)).map(|()| a.text(0).as_bytes().into())
    }),
    row("convert_from", &[BYTES, TEXT], TEXT, |a| {
        check_utf8(a.text(1))?;
        let text = str::from_utf8(&a.bytes(0)).map(Value::from);
        text.map_err(|cause| error!(DataException, "the bytes are not UTF-8: {cause}"))
    }),
    row("hex", &[Type::Any], TEXT, |a| Ok(hex(&content(a)).to_uppercase().into())),
    row("to_hex", &[INTEGER], TEXT, |a| Ok(format!("{:x}", a.integer(0)).into())),
    row("crc32", &[Type::Any], INTEGER, |a| Ok(crc32fast::hash(&content(a)).into())),
    row("md5", &[Type::Any], TEXT, hash::<Md5>),
    row("sha1", &[Type::Any], TEXT, hash::<Sha1>),
    row("sha224", &[Type::Any], TEXT, hash::<Sha224>),
    row("sha256", &[Type::Any], TEXT, hash::<Sha256>),
    row("sha384", &[Type::Any], TEXT, hash::<Sha384>),
    row("sha512", &[Type::Any], TEXT, hash::<Sha512>),
    row("sha224", &[BYTES], BYTES, raw_hash::<Sha224>),
    row("sha256", &[BYTES], BYTES, raw_hash::<Sha256>),
    row("sha384", &[BYTES], BYTES, raw_hash::<Sha384>),
    row("sha512", &[BYTES], BYTES, raw_hash::<Sha512>),
];

const BASE64: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
/// The bytes in a line of base64, which has 76 characters.
const LINE_BYTES: usize = 57;

/// The bytes of the first argument, or those of its text.
fn content(a: &Arguments) -> Arc<[u8]> {
    match a.value(0) {
        Value::Bytes(bytes) => bytes,
        Value::Text(text) => text.into(),
        other => other.to_string().into_bytes().into(),
    }
}

fn hash<D: Digest>(a: &Arguments) -> Result<Value> {
    Ok(hex(&D::digest(content(a))).into())
}

fn raw_hash<D: Digest>(a: &Arguments) -> Result<Value> {
    Ok(D::digest(content(a)).to_vec().into())
}

fn hex(bytes: &[u8]) -> String {
    Value::from(bytes).to_string().split_off("\\x".len())
}

fn check_utf8(encoding: &str) -> Result<()> {
    if !["utf8", "utf-8"].iter().any(|name| name.eq_ignore_ascii_case(encoding)) {
        bail!(Unsupported, "the encoding {encoding} is not supported. Text is UTF8");
    }
    Ok(())
}

fn no_encoding(name: &str) -> Result<Value> {
    bail!(InvalidArgument, "there is no encoding \"{name}\". They are hex, base64 and escape")
}

fn encode(bytes: &[u8], encoding: &str) -> Result<Value> {
    let mut text = String::new();
    match &*encoding.to_ascii_lowercase() {
        "hex" => text = hex(bytes),
        "base64" => {
            for line in bytes.chunks(LINE_BYTES) {
                for group in line.chunks(3) {
                    let byte = |place| usize::from(group.get(place).copied().unwrap_or(0));
                    let bits = byte(0) << 16 | byte(1) << 8 | byte(2);
                    let digit = |place| char::from(BASE64[bits >> (18 - 6 * place) & 63]);
                    text.extend((0..4).map(|n| if n <= group.len() { digit(n) } else { '=' }));
                }
                text.extend((line.len() == LINE_BYTES).then_some('\n'));
            }
        }
        "escape" => bytes.iter().for_each(|&byte| match byte {
            0 | 128.. => text += &format!("\\{byte:03o}"),
            b'\\' => text += "\\\\",
            _ => text.push(byte.into()),
        }),
        _ => return no_encoding(encoding),
    }
    Ok(text.into())
}

fn decode(text: &str, encoding: &str) -> Result<Value> {
    let bytes = match &*encoding.to_ascii_lowercase() {
        "hex" => SqlType::Bytes.parse(&format!("\\x{text}")).ok(),
        "base64" => from_base64(text).map(Value::from),
        "escape" if text.starts_with("\\x") => None,
        "escape" => return SqlType::Bytes.parse(text),
        _ => return no_encoding(encoding),
    };
    bytes.ok_or_else(|| error!(InvalidArgument, "the text is not in the encoding {encoding}"))
}

fn from_base64(text: &str) -> Option<Vec<u8>> {
    let digits = Vec::from_iter(text.bytes().filter(|byte| !byte.is_ascii_whitespace()));
    let mut bytes = Vec::new();
    for group in digits.chunks(4) {
        let used = group.strip_suffix(b"==").or(group.strip_suffix(b"=")).unwrap_or(group);
        let bits = used.iter().try_fold(0, |bits, digit| {
            Some(bits << 6 | BASE64.iter().position(|known| known == digit)? as u32)
        });
        let bits = bits.filter(|_| group.len() == 4)? << (6 * (4 - used.len()));
        bytes.extend(&bits.to_be_bytes()[1..used.len()]);
    }
    Some(bytes)
}
