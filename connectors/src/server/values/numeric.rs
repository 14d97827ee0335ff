//! PostgreSQL's binary `numeric`: digits in base 10,000, and the power of that base for the first.
//!
//! ```text
//! -12345.60     3 digits, weight 1, negative, scale 2:    1  2345  6000
//! ```

use bytes::{Buf, BufMut};
use freshetdb::{Decimal, SqlType, Value};

use crate::server::fault::{Result, refuse};

const POSITIVE: u16 = 0;
const NEGATIVE: u16 = 0x4000;

pub(super) fn write(number: Decimal, out: &mut Vec<u8>) {
    let scale = usize::from(number.scale());
    let decimal = format!("{}{}", number.units().unsigned_abs(), "0".repeat((4 - scale % 4) % 4));
    let group = |group: &[u8]| group.iter().fold(0, |sum, byte| sum * 10 + u16::from(byte - b'0'));
    let mut digits = Vec::from_iter(decimal.as_bytes().rchunks(4).rev().map(group));
    let weight = digits.len() as i16 - 1 - scale.div_ceil(4) as i16;
    while digits.pop_if(|digit| *digit == 0).is_some() {}
    out.put_u16(digits.len() as u16);
    out.put_i16(if digits.is_empty() { 0 } else { weight });
    out.put_u16(if number.units() < 0 { NEGATIVE } else { POSITIVE });
    out.put_u16(scale as u16);
    digits.into_iter().for_each(|digit| out.put_u16(digit));
}

pub(super) fn read(rest: &mut &[u8]) -> Result<Value> {
    let (count, weight) = (rest.try_get_u16()?, rest.try_get_i16()?);
    let sign = match (rest.try_get_u16()?, rest.try_get_u16()?) {
        (POSITIVE, _scale) => "",
        (NEGATIVE, _) => "-",
        _ => refuse!("22003", "a DECIMAL is never NaN or infinite"),
    };
    let mut decimal = String::new();
    for _ in 0..count {
        match rest.try_get_u16()? {
            digit @ 0..10_000 => decimal += &format!("{digit:04}"),
            _ => refuse!("22P03", "a binary numeric has a digit over 9999"),
        }
    }
    // The zeros that fill the first and the last digit must not count towards the limit of 38.
    let significant = decimal.trim_end_matches('0');
    let zeros = (decimal.len() - significant.len()) as i32;
    let exponent = 4 * (i32::from(weight) + 1 - i32::from(count)) + zeros;
    Ok(match significant.trim_start_matches('0') {
        "" => Decimal::from(0).into(),
        digits => SqlType::Numeric.parse(&format!("{sign}{digits}e{exponent}"))?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(text: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        write(text.parse().unwrap(), &mut bytes);
        bytes
    }

    #[test]
    fn digits_are_grouped_from_the_point() {
        let words = |all: &[i16]| Vec::from_iter(all.iter().flat_map(|word| word.to_be_bytes()));
        assert_eq!(written("-12345.6"), words(&[3, 1, 0x4000, 1, 1, 2345, 6000]));
        assert_eq!(written("0.00005"), words(&[1, -2, 0, 5, 5000]));
        assert_eq!(written("0"), words(&[0, 0, 0, 0]));
    }

    #[test]
    fn every_length_and_scale_reads_back() {
        for length in 1..=38 {
            for scale in 0..=38 {
                let number = Decimal::new(10_i128.pow(length) / 7 * -3, scale).unwrap();
                let value = read(&mut &written(&number.to_string())[..]).unwrap();
                assert!(
                    matches!(value, Value::Decimal(read) if read == number),
                    "{number}: {value}"
                );
            }
        }
    }
}
