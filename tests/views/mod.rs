//! Materialized views of every kind of query.

mod generated;
mod generator;

crate::scripts::scripts!("views": aggregates rows);
