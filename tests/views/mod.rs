//! Materialized views of every kind of query.

mod generated;
mod generator;
mod time;

crate::scripts::scripts!("views": aggregates rows);
