//! A subscription's condition on the rows of a relation, through all the relation's revisions.

use std::sync::Arc;

use freshet_storage::data::Batch;
use freshet_storage::store::Catalog;
use freshet_storage::{Column, Definition, Result, bail};

use super::declare::{declare_condition, parse};
use super::formula::{Formula, are_true};
use crate::on_deep_stack;
use crate::text::Tokens;

/// A condition of one row, whose verdict depends on nothing else.
pub struct Predicate {
    sql: String,
    /// What it calls the columns that it reads.
    names: Vec<String>,
    /// Those columns as it last knew them, and the revision that it was given for.
    columns: Vec<Column>,
    revision: u32,
    catalog: Catalog,
    /// The last definition that it met, with the place of each column there.
    compiled: Option<(Arc<Definition>, Vec<Option<usize>>, Formula)>,
}

impl Predicate {
    /// Reads a condition on the columns of `relation`.
    pub fn new(sql: &str, relation: &Arc<Definition>, catalog: &Catalog) -> Result<Self> {
        let check = on_deep_stack(|| {
            Tokens::of(sql)?.depth()?;
            declare_condition("a filter", &parse(sql)?, relation, catalog)
        })?;
        let places = relation.places_of(check.columns.iter().map(|(_, id)| *id));
        let columns = Vec::from_iter(places.into_iter().map(|at| relation.columns[at].clone()));
        let names = columns.iter().map(|column| column.name().into()).collect();
        let (revision, catalog) = (relation.revision, catalog.without_relations());
        let predicate = Self { sql: check.sql, names, columns, revision, catalog, compiled: None };
        let (_, Formula { is_timed, is_volatile, .. }) = predicate.compile(relation)?;
        if is_timed || is_volatile {
            bail!(
                Unsupported,
                "a filter must give one verdict on a row at all times, so it has no now() and no volatile function"
            );
        }
        Ok(predicate)
    }

    /// Keeps to its columns through an ALTER.
    pub fn follow(&mut self, relation: &Definition) {
        relation.carry_over(&mut self.columns, self.revision);
    }

    /// Whether it is true of each row of a batch that has the columns of `relation`.
    pub fn test(&mut self, relation: &Arc<Definition>, rows: &Batch) -> Result<Vec<bool>> {
        if self.compiled.as_ref().is_none_or(|(met, ..)| !Arc::ptr_eq(met, relation)) {
            let (places, formula) = self.compile(relation)?;
            self.compiled = Some((relation.clone(), places, formula));
        }
        let (_, places, formula) = self.compiled.as_ref().expect("it has been compiled");
        let given = |at: usize| match places[at] {
            Some(place) => rows.column(place).clone(),
            None => self.columns[at].filled(rows.len()),
        };
        let verdicts = formula.evaluate(given, rows.len(), 0);
        let verdicts =
            verdicts.map_err(|it| it.within(format_args!("the filter ({})", self.sql)))?;
        Ok(are_true(&verdicts[0]))
    }

    /// Rows from before a column was added have the value that it then gave them.
    fn compile(&self, relation: &Definition) -> Result<(Vec<Option<usize>>, Formula)> {
        let (mut places, mut columns) = (Vec::new(), Vec::new());
        for (at, column) in self.columns.iter().enumerate() {
            let place = relation.successor(column);
            if place.is_none() && relation.revision > self.revision {
                bail!(
                    UndefinedColumn,
                    "the filter reads \"{}\", which has been dropped",
                    column.name()
                );
            }
            let sql_type = place.map_or(column, |place| &relation.columns[place]).sql_type();
            places.push(place);
            columns.push(Column::new(at, &*self.names[at], sql_type));
        }
        Ok((places, Formula::of_text(&self.sql, &columns, &self.catalog)?))
    }
}
