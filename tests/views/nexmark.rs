//! RisingWave's Nexmark views, from the folder `nexmark` in `FRESHET_CORPUS`.
//!
//! Its scripts make the views before their data and after it. Results are compared a word at a time,
//! and numbers by value to as many places as the script shows.

use std::path::PathBuf;

use freshetdb::Database;
use sqllogictest::{DefaultColumnType, QueryExpect, Record};

/// What our SQL lacks, and what takes its place.
const RESPELLED: [(&str, &str); 1] =
    [("count_char(extra, 'c')", "length(extra) - length(replace(extra, 'c', ''))")];
/// Views are always current, and there are no functions to create or drop.
const LEFT_OUT: [&str; 2] = ["create function", "drop function"];

/// Whether two words are the same, or the first is a number that rounds to the second. RisingWave
/// writes all three digits of a time's milliseconds.
fn agree(found: &str, expected: &str) -> bool {
    let places = expected.split_once('.').map_or(9, |(_, fraction)| fraction.len() as i32);
    let numbers = found.parse::<f64>().ok().zip(expected.parse::<f64>().ok());
    let is_padded = expected.find(':') == Some(2) && expected.find('.') == Some(8);
    let expected = if is_padded { expected.trim_end_matches('0') } else { expected };
    found == expected || numbers.is_some_and(|(a, b)| (a - b).abs() <= 0.51 * 0.1f64.powi(places))
}

/// Whether each expected row is one that was found, and none is left over.
fn check(sql: &str, mut found: Vec<String>, expected: &[String], is_ordered: bool) {
    for row in expected {
        let is_it = |other: &String| {
            let [ours, theirs] = [other, row].map(|row| Vec::from_iter(row.split_whitespace()));
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(a, b)| agree(a, b))
        };
        match found.iter().position(is_it).filter(|&place| place == 0 || !is_ordered) {
            Some(place) => _ = found.remove(place),
            None => panic!("{sql}\nlacks {row}\nand has {found:#?}"),
        }
    }
    assert!(found.is_empty(), "{sql}\nalso has {found:#?}");
}

fn run(script: &str) {
    let Some(corpus) = std::env::var_os("FRESHET_CORPUS") else {
        return eprintln!("skipped: set FRESHET_CORPUS to the folder that holds nexmark/");
    };
    let path = PathBuf::from(corpus).join("nexmark/streaming").join(script);
    let (db, mut views) = (Database::open("memory://").unwrap(), 0);
    let is_left_out =
        |sql: &str| LEFT_OUT.iter().any(|start| sql.to_lowercase().starts_with(start));
    for record in sqllogictest::parse_file::<DefaultColumnType>(path).unwrap() {
        match record {
            Record::Statement { sql, .. } if !is_left_out(&sql) => {
                let sql = RESPELLED.iter().fold(sql, |sql, (from, to)| sql.replace(from, to));
                db.execute(&sql, ()).unwrap_or_else(|error| panic!("{sql}: {error}"));
            }
            Record::Query { sql, expected: QueryExpect::Results { results, .. }, .. } => {
                let rows = db.query(&sql, ()).unwrap_or_else(|error| panic!("{sql}: {error}"));
                let words = |row: freshetdb::Row| {
                    Vec::from_iter(row.values().iter().map(ToString::to_string)).join(" ")
                };
                let found = rows.map(|row| words(row.unwrap())).collect();
                check(&sql, found, &results, sql.to_lowercase().contains("order by"));
                views += 1;
            }
            _ => {}
        }
    }
    assert_eq!(views, 26);
}

#[test]
fn views_that_are_made_before_their_data_give_the_expected_rows() {
    run("nexmark_upstream.slt");
}

#[test]
fn views_that_are_made_after_their_data_give_the_expected_rows() {
    run("nexmark_snapshot.slt");
}
