//! Arrow batches that are held in memory, as a virtual table.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{FieldRef, SchemaRef};
use freshet_storage::added::{VirtualScan, VirtualTable};
use freshet_storage::{Result, bail};
use parking_lot::Mutex;

/// A [`VirtualTable`] of batches that you hold in memory. They are shared and not copied.
///
/// Its clones are the same table, so keep one to change the rows after you have added it. A scan
/// reads the batches that were there when it began.
#[derive(Clone, Debug)]
pub struct BatchTable {
    schema: SchemaRef,
    batches: Arc<Mutex<Arc<Vec<RecordBatch>>>>,
}

impl BatchTable {
    /// A table of some batches, which must have the names and types of `schema`.
    pub fn new(schema: SchemaRef, batches: impl IntoIterator<Item = RecordBatch>) -> Result<Self> {
        let table = Self { schema, batches: Arc::default() };
        table.replace(batches).map(|()| table)
    }

    /// Adds a batch after the others.
    pub fn append(&self, batch: RecordBatch) -> Result<()> {
        let batch = self.accept(batch)?;
        Arc::make_mut(&mut *self.batches.lock()).push(batch);
        Ok(())
    }

    /// Puts these batches in place of all that it has. If one is refused, nothing changes.
    pub fn replace(&self, batches: impl IntoIterator<Item = RecordBatch>) -> Result<()> {
        let batches = batches.into_iter().map(|batch| self.accept(batch)).collect::<Result<_>>()?;
        *self.batches.lock() = Arc::new(batches);
        Ok(())
    }

    fn accept(&self, batch: RecordBatch) -> Result<RecordBatch> {
        let (given, own) = (batch.schema_ref().fields(), self.schema.fields());
        let is_alike = |(given, own): (&FieldRef, &FieldRef)| {
            given.name() == own.name() && given.data_type().equals_datatype(own.data_type())
        };
        if given.len() != own.len() || !given.iter().zip(own).all(is_alike) {
            let [given, own] = [given, own].map(|fields| {
                let column = |it: &FieldRef| format!("\"{}\" {}", it.name(), it.data_type());
                Vec::from_iter(fields.iter().map(column)).join(", ")
            });
            bail!(TypeMismatch, "the batch has the columns ({given}), and the table has ({own})");
        }
        let mut columns = own.iter().zip(batch.columns());
        if let Some((own, _)) = columns.find(|(own, it)| !own.is_nullable() && it.null_count() > 0)
        {
            bail!(NotNull, "column \"{}\" is not nullable, and the batch has a NULL", own.name());
        }
        Ok(batch)
    }
}

impl VirtualTable for BatchTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn scan(
        &self,
        scan: &VirtualScan,
    ) -> Result<Box<dyn Iterator<Item = Result<RecordBatch>> + Send>> {
        let (batches, columns) = (self.batches.lock().clone(), scan.columns().to_vec());
        Ok(Box::new((0..batches.len()).map(move |place| Ok(batches[place].project(&columns)?))))
    }
}
