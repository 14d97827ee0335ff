//! The store's relations as DataFusion's tables.

mod describe;
mod exec;
mod first_rows;
mod join_keys;
mod rewrite;
mod subtotals;

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Constraint, Constraints, Result};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableScan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use freshet_storage::store::Scan;
use freshet_storage::{Column, Definition};

use self::exec::ScanExec;
pub(crate) use self::rewrite::use_indexes;
pub(crate) use self::subtotals::take_subtotals;
use crate::error::external;
use crate::pushdown::{condition, implied};
use crate::query::Unrun;

/// The last column of the table that an UPDATE or a DELETE works on. No user's column has the name.
pub(crate) const SLOT_COLUMN: &str = "\0slot";

/// The relation that a scan in one of our plans reads.
pub fn scanned_relation(scan: &TableScan) -> Option<Arc<Definition>> {
    let provider = source_as_provider(&scan.source).ok()?;
    Some(provider.downcast_ref::<Provider>()?.definition.clone())
}

/// A relation in a logical plan. In a view's plan it has no rows.
pub(crate) struct Provider {
    definition: Arc<Definition>,
    schema: SchemaRef,
    constraints: Constraints,
    rows: Option<Scan>,
}

impl Provider {
    pub fn new(definition: Arc<Definition>, rows: Option<Scan>, with_slots: bool) -> Self {
        let mut fields = Column::schema(&definition.columns).fields().to_vec();
        fields
            .extend(with_slots.then(|| Arc::new(Field::new(SLOT_COLUMN, DataType::UInt64, false))));
        let key = definition.key.clone().filter(|_| definition.view.is_none());
        let constraints =
            Constraints::new_unverified(key.map(Constraint::PrimaryKey).into_iter().collect());
        Self { definition, schema: Arc::new(Schema::new(fields)), constraints, rows }
    }
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.definition.name)
    }
}

#[async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn constraints(&self) -> Option<&Constraints> {
        Some(&self.constraints)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// A flow takes changes and not a scan, so a view's plan keeps all its filters.
    fn supports_filters_pushdown(
        &self,
        terms: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |term: &&Expr| match &self.rows {
            Some(_) if condition(term, &self.definition).is_some() => {
                TableProviderFilterPushDown::Exact
            }
            Some(_) if !implied(term, &self.definition).is_empty() => {
                TableProviderFilterPushDown::Inexact
            }
            _ => TableProviderFilterPushDown::Unsupported,
        };
        Ok(terms.iter().map(support).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&[usize]>,
        terms: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let rows = self.rows.clone().expect("a view's plan goes to a flow, and is never run");
        if session.config().get_extension::<Unrun>().is_none() {
            rows.ready().await.map_err(external)?;
        }
        let conditions = terms.iter().flat_map(|term| {
            let exact = condition(term, &self.definition);
            exact.map_or_else(|| implied(term, &self.definition), |exact| vec![exact])
        });
        let all = || (0..self.schema.fields().len()).collect();
        let columns = projection.map_or_else(all, <[usize]>::to_vec);
        let (definition, schema) = (self.definition.clone(), self.schema.project(&columns)?.into());
        Ok(Arc::new(ScanExec::new(definition, rows, conditions.collect(), columns, schema)?))
    }
}
