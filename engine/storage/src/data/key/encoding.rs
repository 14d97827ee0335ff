//! The bytes of each value in a key. They are a tag and a body, and none is a prefix of another:
//!
//! ```text
//! NULL          ff
//! whole number  80+n, then its n significant bytes; below zero, 7f-n and its n low bytes
//! FLOAT         01, then its bits, with the sign flipped, and all flipped below zero
//! TEXT, JSON    01, then each byte plus one, then 00 (UTF-8 has no byte above f4)
//! DECIMAL       zero is 02. Above zero: 03, 80 plus the count of digits before the point, each
//!               pair of significant digits plus one, and 00. Below: 01, and the rest flipped
//! UUID          01, then its 16 bytes
//! BYTES         01, then its bytes with 00 as 00 ff, then 00 00. A GEOMETRY is its WKB so
//! INTERVAL      four whole numbers: its length in days, the microseconds left, months and days
//! VECTOR        01, then each float as a FLOAT's body, in 4 bytes
//! array         01, then each element, then 00
//! ```
//!
//! INTEGER, BOOLEAN, DATE, TIME and the timestamps are whole numbers.

use arrow::array::Array;
use smallvec::SmallVec;

use super::{INLINE, Key, Zeros};
use crate::data::array::Builder;
use crate::data::{
    Cells, ColumnBuilder, Decimal, Geometry, Interval, MICROS_PER_DAY, SqlArray, SqlType, Uuid,
    Value, one_nan,
};

pub(super) const NULL: u8 = 0xff;
const END: u8 = 0x00;
pub(super) const PRESENT: u8 = 0x01;
const ZERO: u8 = 0x80;
const SIGN: u64 = 1 << 63;
const BELOW_ZERO: u8 = 0x01;
const DECIMAL_ZERO: u8 = 0x02;
const ABOVE_ZERO: u8 = 0x03;
const DAY: i128 = MICROS_PER_DAY as i128;

/// A whole number's tag and body at the top of a word, and their length.
#[inline]
pub(super) fn whole(n: i64) -> (u128, usize) {
    let body = (71 - (n ^ (n >> 63)).leading_zeros()) / 8;
    let tag = if n < 0 { ZERO - 1 - body as u8 } else { ZERO + body as u8 };
    let digits = (u128::from(n as u64) << (64 - 8 * body)) as u64;
    (u128::from(tag) << 120 | u128::from(digits) << 56, 1 + body as usize)
}

/// The number whose tag and body are the `len` bytes at the top of a word, if they are just that.
#[inline]
pub(super) fn read_whole(bits: u128, len: usize) -> Option<i64> {
    let tag = (bits >> 120) as u8;
    let (body, fill) = if tag >= ZERO { (tag - ZERO, 0) } else { (ZERO - 1 - tag, u64::MAX) };
    let digits = u128::from(fill) << 64 | u128::from((bits >> 56) as u64);
    (body <= 8 && len == 1 + usize::from(body)).then(|| (digits >> (64 - 8 * body)) as i64)
}

/// The bits of a float, at the top of a word, as a number that sorts as the float does.
fn ordered(bits: u64) -> u64 {
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

fn unordered(ordered: u64) -> u64 {
    if ordered & SIGN == 0 { !ordered } else { ordered ^ SIGN }
}

/// Builds a key in a register, and moves to the heap only if it outgrows that.
#[derive(Default)]
pub(super) struct KeyWriter {
    bits: u128,
    len: usize,
    spilled: Vec<u8>,
}

impl KeyWriter {
    #[inline]
    pub fn cell(&mut self, cells: Cells, row: usize, zeros: Zeros) {
        match cells {
            Cells::Integer(a) if a.is_valid(row) => self.whole(a.value(row)),
            Cells::Float(a) if a.is_valid(row) => self.float(a.value(row), zeros),
            Cells::Text(a) if a.is_valid(row) => self.text(a.value(row)),
            Cells::Timestamp(a) | Cells::TimestampTz(a) if a.is_valid(row) => {
                self.whole(a.value(row))
            }
            Cells::Date(a) if a.is_valid(row) => self.whole(i64::from(a.value(row))),
            _ => self.value(&cells.value(row), zeros),
        }
    }

    #[inline]
    pub fn value(&mut self, value: &Value, zeros: Zeros) {
        match value {
            Value::Null => self.byte(NULL),
            Value::Integer(n) | Value::Timestamp(n) | Value::TimestampTz(n) | Value::Time(n) => {
                self.whole(*n)
            }
            Value::Float(x) => self.float(*x, zeros),
            Value::Boolean(b) => self.whole(i64::from(*b)),
            Value::Text(text) => self.text(text),
            Value::Date(days) => self.whole(i64::from(*days)),
            Value::Decimal(number) => self.decimal(*number),
            Value::Uuid(id) => self.long([PRESENT].into_iter().chain(id.into_bytes())),
            Value::Bytes(bytes) => self.bytes(bytes),
            Value::Json(json) if zeros == Zeros::Equal => self.text(&json.canonical()),
            Value::Json(json) => self.text(json.as_str()),
            Value::Interval(interval) => self.interval(*interval, zeros),
            Value::Vector(floats) => self.vector(floats, zeros),
            Value::Geometry(geometry) => self.bytes(geometry.as_wkb()),
            Value::Array(array) => self.array(array, zeros),
        }
    }

    #[inline]
    fn byte(&mut self, byte: u8) {
        self.put(u128::from(byte) << 120, 1);
    }

    #[inline]
    fn whole(&mut self, n: i64) {
        let (bits, len) = whole(n);
        self.put(bits, len);
    }

    fn float(&mut self, x: f64, zeros: Zeros) {
        let bits = if x == 0.0 && zeros == Zeros::Equal { 0 } else { one_nan(x).to_bits() };
        self.put(u128::from(PRESENT) << 120 | u128::from(ordered(bits)) << 56, 9);
    }

    fn text(&mut self, text: &str) {
        let (bytes, len) = (text.bytes().map(|byte| byte + 1), text.len() + 2);
        if self.len + len <= INLINE {
            let bits = bytes.fold(u128::from(PRESENT), |bits, byte| bits << 8 | u128::from(byte));
            self.put(bits << (8 * (17 - len)), len);
        } else {
            self.long([PRESENT].into_iter());
            self.spilled.extend(bytes);
            self.long([END].into_iter());
        }
    }

    fn decimal(&mut self, number: Decimal) {
        let (tag, flip) = match number.units() {
            0 => return self.byte(DECIMAL_ZERO),
            ..0 => (BELOW_ZERO, 0xff),
            1.. => (ABOVE_ZERO, 0),
        };
        // From the last to the first.
        let (mut digits, mut rest) = (SmallVec::<[u8; 40]>::new(), number.units().unsigned_abs());
        while rest > 0 {
            let (above, digit) = match u64::try_from(rest) {
                Ok(narrow) => ((narrow / 10).into(), (narrow % 10) as u8),
                Err(_) => (rest / 10, (rest % 10) as u8),
            };
            digits.push(digit);
            rest = above;
        }
        self.byte(tag);
        self.byte((ZERO + digits.len() as u8 - number.scale()) ^ flip);
        let zeros = digits.iter().take_while(|&&digit| digit == 0).count();
        for pair in digits[zeros..].rchunks(2) {
            let pair = if let [low, high] = pair { high * 10 + low } else { pair[0] * 10 };
            self.byte((pair + 1) ^ flip);
        }
        self.byte(END ^ flip);
    }

    fn bytes(&mut self, bytes: &[u8]) {
        let escaped = |&byte: &u8| [byte, 0xff].into_iter().take(1 + usize::from(byte == END));
        let all = [PRESENT].into_iter().chain(bytes.iter().flat_map(escaped)).chain([END; 2]);
        if bytes.len() > INLINE { self.long(all) } else { all.for_each(|byte| self.byte(byte)) }
    }

    fn interval(&mut self, interval: Interval, zeros: Zeros) {
        let span = interval.span();
        let shown = match zeros {
            Zeros::Equal => Interval::of_span(span).expect("an interval has this length"),
            Zeros::Distinct => interval,
        };
        let length = [span.div_euclid(DAY), span.rem_euclid(DAY)].map(|n| n as i64);
        length
            .into_iter()
            .chain([shown.months(), shown.days()].map(i64::from))
            .for_each(|n| self.whole(n));
    }

    fn vector(&mut self, floats: &[f32], zeros: Zeros) {
        self.byte(PRESENT);
        for &x in floats {
            let bits = if x == 0.0 && zeros == Zeros::Equal { 0 } else { x.to_bits() };
            self.put(u128::from(ordered(u64::from(bits) << 32) >> 32) << 96, 4);
        }
    }

    fn array(&mut self, array: &SqlArray, zeros: Zeros) {
        self.byte(PRESENT);
        array.values().iter().for_each(|value| self.value(value, zeros));
        self.byte(END);
    }

    #[inline]
    fn put(&mut self, bits: u128, len: usize) {
        if self.len + len <= INLINE {
            self.bits |= bits >> (8 * self.len);
            self.len += len;
        } else {
            // A copy of a fixed size takes no call.
            let end = self.len + len;
            self.long(bits.to_be_bytes().into_iter());
            self.spilled.truncate(end);
            self.len = end;
        }
    }

    /// Adds bytes that take the key past what the register holds.
    #[inline]
    fn long(&mut self, bytes: impl Iterator<Item = u8>) {
        if self.spilled.is_empty() {
            self.spilled.extend_from_slice(&self.bits.to_be_bytes());
            self.spilled.truncate(self.len);
        }
        self.spilled.extend(bytes);
        self.len = self.spilled.len();
    }

    #[inline]
    pub fn finish(&mut self) -> Key {
        let key = match self.len {
            ..=INLINE => Key::short(self.bits, self.len),
            _ => Key::from_bytes(&self.spilled),
        };
        (self.bits, self.len) = (0, 0);
        self.spilled.clear();
        key
    }
}

/// Takes values from the front of some bytes. It gives `None` for bytes that are no such value.
pub(crate) struct KeyReader<'a>(pub &'a [u8]);

impl<'a> KeyReader<'a> {
    /// Adds the next value to a column.
    #[inline]
    pub(super) fn cell(&mut self, column: &mut ColumnBuilder) -> Option<()> {
        match &mut column.builder {
            _ if self.0.first() == Some(&NULL) => column.push(&self.value(column.sql_type)?),
            Builder::Integer(b) => b.append_value(self.whole()?),
            Builder::Float(b) => b.append_value(self.float()?),
            Builder::Timestamp(b) => b.append_value(self.whole()?),
            Builder::Text(b) => b.append_value(str::from_utf8(&self.text()?).ok()?),
            _ => column.push(&self.value(column.sql_type)?),
        }
        Some(())
    }

    /// The next value, which is one that a column of the type holds.
    pub fn value(&mut self, sql_type: SqlType) -> Option<Value> {
        if self.skip(NULL) {
            return Some(Value::Null);
        }
        let value = match sql_type {
            SqlType::Integer => Value::Integer(self.whole()?),
            SqlType::Float => self.float()?.into(),
            SqlType::Boolean => Value::Boolean(self.whole()? != 0),
            SqlType::Text => str::from_utf8(&self.text()?).ok()?.into(),
            SqlType::Timestamp => Value::Timestamp(self.whole()?),
            SqlType::Date => Value::Date(self.whole()?.try_into().ok()?),
            SqlType::Decimal { .. } | SqlType::Numeric => {
                Value::Decimal(self.decimal()?).cast(sql_type).ok()?
            }
            SqlType::Uuid => Uuid::from_slice(&self.take(17)?[1..]).ok()?.into(),
            SqlType::Bytes => self.bytes()?.into(),
            SqlType::Json => Value::Json(str::from_utf8(&self.text()?).ok()?.parse().ok()?),
            SqlType::Time => Value::Time(self.whole()?),
            SqlType::Interval => self.interval()?.into(),
            SqlType::TimestampTz => Value::TimestampTz(self.whole()?),
            SqlType::Vector { dimensions } => {
                let float = |bytes: &[u8; 4]| {
                    f32::from_bits(
                        (unordered(u64::from(u32::from_be_bytes(*bytes)) << 32) >> 32) as u32,
                    )
                };
                let body = &self.take(1 + 4 * usize::from(dimensions))?[1..];
                Value::Vector(body.as_chunks().0.iter().map(float).collect())
            }
            SqlType::Geometry => Geometry::from_wkb(&self.bytes()?).ok()?.into(),
            SqlType::Array(element) => {
                let (element, mut values) = (element.sql_type(), Vec::new());
                self.take(1)?;
                while !self.skip(END) {
                    values.push(self.value(element)?);
                }
                SqlArray::of(element, values.into()).into()
            }
        };
        value.is_of(sql_type).then_some(value)
    }

    #[inline]
    pub(super) fn whole(&mut self) -> Option<i64> {
        match self.take(1)?[0] {
            tag @ ZERO.. => self.digits(tag - ZERO, 0),
            tag => self.digits(ZERO - 1 - tag, -1),
        }
    }

    #[inline]
    fn digits(&mut self, count: u8, fill: i64) -> Option<i64> {
        let word = self.0.first_chunk().map(|it| u64::from_be_bytes(*it));
        let digits = self.take(count.into()).filter(|_| count <= 8)?;
        Some(match word {
            Some(word) => ((i128::from(fill) << 64 | i128::from(word)) >> (64 - 8 * count)) as i64,
            None => digits.iter().fold(fill, |n, &byte| n << 8 | i64::from(byte)),
        })
    }

    fn float(&mut self) -> Option<f64> {
        self.take(1)?;
        Some(f64::from_bits(unordered(self.digits(8, 0)? as u64)))
    }

    /// What comes before the next `end`, which is passed over.
    #[inline]
    fn until(&mut self, end: u8) -> Option<&'a [u8]> {
        let len = self.0.iter().position(|&byte| byte == end)?;
        Some(&self.take(len + 1)?[..len])
    }

    #[inline]
    fn text(&mut self) -> Option<SmallVec<[u8; 64]>> {
        let mut bytes = SmallVec::from_slice(self.until(END)?.get(1..)?);
        bytes.iter_mut().for_each(|byte| *byte -= 1);
        Some(bytes)
    }

    fn bytes(&mut self) -> Option<Vec<u8>> {
        let mut bytes = self.until(END)?.get(1..)?.to_vec();
        while self.skip(0xff) {
            bytes.push(END);
            bytes.extend(self.until(END)?);
        }
        self.skip(END).then_some(bytes)
    }

    fn decimal(&mut self) -> Option<Decimal> {
        let (sign, flip) = match self.take(1)?[0] {
            DECIMAL_ZERO => return Some(0.into()),
            BELOW_ZERO => (-1, 0xff),
            _ => (1, 0),
        };
        let (before, pairs) = self.until(END ^ flip)?.split_first()?;
        let add = |units: i128, pair: &u8| {
            units.checked_mul(100)?.checked_add(((pair ^ flip) - 1).into())
        };
        let units = sign * pairs.iter().try_fold(0, add)?;
        let scale = 2 * pairs.len() as i64 + i64::from(ZERO) - i64::from(before ^ flip);
        let units = units.checked_mul(10i128.checked_pow((-scale).max(0) as u32)?)?;
        Decimal::from_wide(arrow::datatypes::i256::from_i128(units), scale.max(0) as u32).ok()
    }

    fn interval(&mut self) -> Option<Interval> {
        let span = i128::from(self.whole()?) * DAY + i128::from(self.whole()?);
        let (months, days) = (self.whole()?.into(), self.whole()?.into());
        let calendar = Interval::from_wide([months, days, 0]).ok()?;
        Interval::from_wide([months, days, span - calendar.span()]).ok()
    }

    #[inline]
    fn skip(&mut self, byte: u8) -> bool {
        self.0.strip_prefix(&[byte]).map(|rest| self.0 = rest).is_some()
    }

    #[inline]
    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }
}
