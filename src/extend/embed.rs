//! `EMBED(text)`: the model as a function of SQL.
//!
//! Every error of the model is of the kind `Io`. That stops a view, where another kind would be
//! stored as the fault of a row, and could not be taken back once the model had been mended.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, AsArray, FixedSizeListArray, Float32Array};
use arrow::datatypes::{DataType, Field};
use freshet_embed::{DIMENSIONS, Hub, Model};
use freshet_sql::Interrupt;
use freshet_storage::data::SqlType;
use freshet_storage::{Result, error};
use parking_lot::Mutex;

use crate::Function;

/// The texts between two looks at whether the statement has been canceled.
const SLICE: usize = 32;
const LOCK_WAIT: Duration = Duration::from_millis(50);

/// The function, which loads the model when it is first called, from `folder` or else the hub.
pub(crate) fn function(folder: Option<PathBuf>) -> Result<Function> {
    let embedder = Embedder { folder, model: Mutex::default() };
    let vector = SqlType::vector(DIMENSIONS)?;
    let body = move |texts: &[ArrayRef], _| embedder.embed(&texts[0]);
    Ok(Function::on_arrays("embed", &[SqlType::Text], vector, body).deterministic())
}

struct Embedder {
    folder: Option<PathBuf>,
    model: Mutex<Option<Arc<Model>>>,
}

impl Embedder {
    fn embed(&self, texts: &ArrayRef) -> Result<ArrayRef> {
        let (model, texts) =
            (self.model()?, Vec::from_iter(texts.as_string::<i32>().iter().flatten()));
        let mut floats = Vec::new();
        for texts in texts.chunks(SLICE) {
            Interrupt::check_current()?;
            let vectors = model.embed(texts).map_err(|cause| error!(Io, "{cause}"))?;
            floats.extend_from_slice(vectors.as_flattened());
        }
        let item = Field::new_list_field(DataType::Float32, true).into();
        let floats = Arc::new(Float32Array::from(floats));
        Ok(Arc::new(FixedSizeListArray::try_new(item, DIMENSIONS as i32, floats, None)?))
    }

    /// A failure is not remembered, so the next call tries again.
    fn model(&self) -> Result<Arc<Model>> {
        // Whoever waits for another's download can be canceled.
        let mut model = loop {
            match self.model.try_lock_for(LOCK_WAIT) {
                Some(model) => break model,
                None => Interrupt::check_current()?,
            }
        };
        if let Some(model) = &*model {
            return Ok(model.clone());
        }
        let loaded = match &self.folder {
            Some(folder) => Model::from_folder(folder),
            None => Model::from_hub(&Hub::from_env()),
        };
        let loaded = loaded.map_err(|cause| {
            error!(
                Io,
                "the model cannot be loaded: {cause}. It needs the hub, or its files in the folder that the option embed_folder names"
            )
        })?;
        Ok(model.insert(loaded.into()).clone())
    }
}
