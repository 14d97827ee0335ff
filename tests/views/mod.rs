//! Materialized views of every kind of query.

mod circuits;
mod generated;
mod generator;
mod joins;
mod life;
mod nexmark;
mod order;
mod recursion;
mod time;

crate::scripts::scripts!("views": aggregates joins recursion rows subqueries);
