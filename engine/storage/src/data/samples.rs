//! Values of every type for tests, and what must hold of them all.

use super::*;

/// For each type, values in rising order, as they print.
const RISING: &[&[&str]] = &[
    &["-9223372036854775808", "-1", "0", "300"],
    &["-Infinity", "-0", "0", "1e-05", "NaN"],
    &["false", "true"],
    &["", "a", "a\0", "a long text of é"],
    &["0001-01-01 00:00:00", "1969-12-31 23:59:59.5"],
    &["1969-12-31", "9999-12-31"],
    &["-999.99", "-10.00", "-1.01", "-1.00", "-0.01", "0.00", "0.10", "1.00", "1.01", "100.00"],
    &["-9999999999999999999999999999.9999999999", "0.0000000000", "0.0000000001", "7.5000000000"],
    &[
        "-99999999999999999999999999999999999999",
        "-0.00000000000000000000000000000000000001",
        "0",
        "0.12345678901234567890123456789012345678",
        "1.5",
        "1.501",
        "10000000000000000000000000000000000000",
    ],
    &["00000000-0000-0000-0000-000000000000", "ffffffff-0000-4000-8000-0000000000ff"],
    &["\\x", "\\x00", "\\x0000", "\\x00ff", "\\x01", "\\xff000102030405060708090a0b0c0d0e0f"],
    &["\"\\ud800\"", "[1e999, {}]", "null", "{\"a\": \"é\\\"\"}"],
    &["00:00:00", "13:45:00.000001", "24:00:00"],
    &["-178956970 years", "-1 days +02:00:00", "00:00:00", "24:00:00", "1 day", "30 days", "1 mon"],
    &["1969-12-31 23:59:59+00", "2024-01-31 13:45:00.5+00"],
    &["[-1.5,0,0]", "[-0,2,3]", "[0,1e-07,3.4028235e+38]"],
    &[
        "POINT(0 0)",
        "POINT EMPTY",
        "LINESTRING EMPTY",
        "LINESTRING(0 0,1.5 -2)",
        "POLYGON EMPTY",
        "POLYGON((0 0,0 1,1 1,0 0))",
        "MULTIPOINT((1 2),(3 4))",
        "MULTILINESTRING((0 0,1 1))",
        "MULTIPOLYGON EMPTY",
        "GEOMETRYCOLLECTION(POINT(1 2),POINT EMPTY)",
        "POINT Z(1 2 3)",
    ],
    &["{}", "{-1,5}", "{1}", "{1,2}", "{1,NULL}", "{NULL}"],
    &["{\"\"}", "{\"NULL\",\"a \\\"b\\\\\"}", "{a,NULL}"],
    &["{-1.50,0.00}", "{NULL,2.25}"],
];

fn types() -> [SqlType; 20] {
    use SqlType::*;
    let (narrow, wide) = (SqlType::decimal(5, 2).unwrap(), SqlType::decimal(38, 10).unwrap());
    let [integers, texts, decimals] = [Integer, Text, narrow].map(|of| of.array().unwrap());
    let vector = SqlType::vector(3).unwrap();
    [
        Integer,
        Float,
        Boolean,
        Text,
        Timestamp,
        Date,
        narrow,
        wide,
        Numeric,
        Uuid,
        Bytes,
        Json,
        Time,
        Interval,
        TimestampTz,
        vector,
        Geometry,
        integers,
        texts,
        decimals,
    ]
}

/// Each type, with its values in rising order, and then NULL.
fn columns() -> impl Iterator<Item = (SqlType, Vec<Value>)> {
    types().into_iter().zip(RISING).map(|(sql_type, texts)| {
        let values = texts.iter().map(|text| sql_type.parse(text).unwrap());
        (sql_type, values.chain([Value::Null]).collect())
    })
}

/// Rows with a column of each type.
pub fn rows(count: usize) -> Batch {
    let (mut random, columns) = (fastrand::Rng::with_seed(7), Vec::from_iter(columns()));
    let mut buffer = ColumnarBuffer::new(types());
    for _ in 0..count {
        let row = columns.iter().map(|(_, values)| random.choice(values).unwrap().clone());
        buffer.push(row).unwrap();
    }
    buffer.into()
}

fn array(sql_type: SqlType, values: &[Value]) -> arrow::array::ArrayRef {
    let mut builder = ColumnBuilder::new(sql_type, 0);
    values.iter().for_each(|value| builder.push(value));
    builder.finish()
}

fn printed(array: &arrow::array::ArrayRef) -> Vec<String> {
    (0..array.len()).map(|row| Cells::of(array).value(row).to_string()).collect()
}

#[test]
fn every_value_comes_back_from_an_array_its_key_and_its_stored_form() {
    for ((sql_type, values), texts) in columns().zip(RISING) {
        let array = array(sql_type, &values);
        assert_eq!(printed(&array), [*texts, &["NULL"]].concat());
        assert_eq!(*array.data_type(), sql_type.arrow_type());
        assert_eq!(SqlType::holding(array.data_type()), Some(sql_type));
        assert_eq!(SqlType::try_from(<[u8; 3]>::from(sql_type)), Ok(sql_type));

        let keys = Key::of_arrays(std::slice::from_ref(&array), array.len(), Zeros::Distinct);
        assert_eq!(keys, Vec::from_iter(values.iter().map(|v| Key::of([v], Zeros::Distinct))));
        assert!(keys.is_sorted_by(|a, b| a < b), "{sql_type}");
        assert_eq!(printed(&Key::decode(keys.iter(), &[sql_type])[0]), printed(&array));

        let tail = array.slice(1, array.len() - 1);
        let stored = sql_type.to_physical(&tail);
        assert!(
            !sql_type.is_same_when_equal()
                || match &stored {
                    Physical::Numbers(numbers) => numbers.iter().flatten().is_sorted(),
                    Physical::Bytes(bytes) => bytes.iter().flatten().is_sorted(),
                }
        );
        let read = sql_type.from_physical(stored).unwrap();
        assert_eq!((read.data_type(), printed(&read)), (array.data_type(), printed(&tail)));
    }
}

#[test]
fn equal_values_have_one_key() {
    let cases = [
        (SqlType::Interval, "1 mon", "720:00:00"),
        (SqlType::Json, r#"{"b": [1.0, -0], "a": 1, "a": "\u0078"}"#, r#"{"a":"x","b":[10e-1,0]}"#),
        (SqlType::vector(1).unwrap(), "[0]", "[-0]"),
        (SqlType::Interval.array().unwrap(), "{1 day}", "{24 hours}"),
    ];
    for (sql_type, a, b) in cases {
        let key = |text, zeros| Key::of([&sql_type.parse(text).unwrap()], zeros);
        assert_eq!(key(a, Zeros::Equal), key(b, Zeros::Equal));
        assert_ne!(key(a, Zeros::Distinct), key(b, Zeros::Distinct));
    }
}

#[test]
fn damaged_bytes_and_text_are_refused_or_read_as_some_value() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut damage = |bytes: &[u8], pool: &[u8]| {
        let mut bytes = bytes.to_vec();
        for _ in 0..random.usize(1..4) {
            let (place, byte) = (random.usize(..=bytes.len()), *random.choice(pool).unwrap());
            let end = bytes.len().min(place + random.usize(..2));
            bytes.splice(place..end, random.bool().then_some(byte));
        }
        bytes
    };
    let (any, mut refused) = (Vec::from_iter((0..=255).chain([0, 1, 2, 3, 4, 7].repeat(20))), 0);
    for (sql_type, values) in columns() {
        for value in values.iter().cycle().take(1500) {
            let text = damage(value.to_string().as_bytes(), b"09-+.eE:, (){}[]\"\\ZMx");
            if let Ok(read) = sql_type.parse(&String::from_utf8_lossy(&text)) {
                assert_eq!(sql_type.parse(&read.to_string()).as_ref(), Ok(&read));
                Key::of([&read], Zeros::Equal);
            }
            let stored = sql_type.to_physical(&array(sql_type, std::slice::from_ref(value)));
            let Physical::Bytes(bytes) = stored else { continue };
            let damaged = [Some(damage(bytes.value(0), &any))].into_iter().collect();
            match sql_type.from_physical(Physical::Bytes(damaged)) {
                Ok(read) => _ = (printed(&read), Key::of_arrays(&[read], 1, Zeros::Equal)),
                Err(error) => refused += usize::from(error.sqlstate() == "XX001"),
            }
        }
    }
    assert!(refused > 5000, "{refused}");
}

#[test]
fn the_size_of_a_batch_counts_what_its_values_hold() {
    let text = "x".repeat(4000);
    let cases = [
        Value::from(text.as_bytes()),
        SqlType::Json.parse(&format!("\"{text}\"")).unwrap(),
        Value::from(vec![0f32; 1000]),
        SqlType::Geometry.parse(&format!("LINESTRING({})", ["1 2"; 250].join(","))).unwrap(),
        Value::from(vec![&text[..2000]; 2]),
    ];
    for value in cases {
        let mut buffer = ColumnarBuffer::new([value.sql_type().unwrap()]);
        (0..10).for_each(|_| buffer.push([value.clone()]).unwrap());
        let rows = Batch::from(buffer);
        for batch in [rows.columns().cloned().collect::<Batch>().slice(2, 5), rows.slice(2, 5)] {
            assert!((20_000..21_000).contains(&batch.bytes()), "{}", batch.bytes());
            assert!((4000..4200).contains(&batch.widest_row()), "{}", batch.widest_row());
        }
    }
}
