//! A flow's claim on the memory that all flows' state shares.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use freshet_storage::store::Progress;
use freshet_storage::{Memory, Reservation, Result, bail};

use crate::Halt;

/// A state this small always has room, so that it is a large view that stops.
const ALWAYS_GRANTED_BYTES: usize = 64 << 10;

pub(crate) struct StateRoom {
    memory: Arc<Memory>,
    reserved: Reservation,
    /// Every operator asks for room after every batch, so here a flow reports, and can be halted.
    watch: Option<(Arc<Progress>, Halt)>,
}

impl StateRoom {
    pub fn new(memory: &Arc<Memory>) -> Self {
        Self { memory: memory.clone(), reserved: memory.flow_state(), watch: None }
    }

    pub fn watched(self, progress: Arc<Progress>, halt: Halt) -> Self {
        Self { watch: Some((progress, halt)), ..self }
    }

    /// What the state of all views together may take.
    pub fn limit(&self) -> usize {
        self.memory.flow_share()
    }

    /// Claims `bytes` in all. An error ends the flow, which frees its state.
    #[inline]
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        if let Some((progress, halt)) = &self.watch {
            halt()?;
            progress.flow.state_bytes.store(bytes, Ordering::Relaxed);
        }
        if bytes <= ALWAYS_GRANTED_BYTES {
            self.reserved.resize(bytes);
        } else if !self.reserved.try_resize(bytes) {
            let [state, share, limit] = [bytes, self.memory.flow_share(), self.memory.limit()]
                .map(|bytes| bytes as f64 / f64::from(1 << 20));
            bail!(
                OutOfMemory,
                "its state has grown to {state:.1} MB, and the state of all views together may take {share:.1} MB \
                 of the memory_limit of {limit:.1} MB. Open the database with a higher memory_limit, or drop the view"
            );
        }
        Ok(())
    }
}
