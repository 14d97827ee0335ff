//! A circuit, and how its state stands to the checkpoints.

use freshet_flows::{Flow, SavedState, Stage};
use freshet_storage::disk::{FileClaim, FileName, Folder, StateEntry};
use freshet_storage::{ErrorKind, RelationId, Result, Version};
use tokio::task::block_in_place;

use super::guarded;

pub(super) struct Running {
    flow: Flow,
    state: State,
}

enum State {
    /// It is in these files, and will be loaded when a change needs it. They are claimed, since a
    /// checkpoint may leave the view out meanwhile.
    OnDisk(Vec<(FileClaim, usize)>),
    Saved,
    Changed,
    /// It was built anew, and no checkpoint has any of it.
    Filled,
}

/// A flow's state for a checkpoint.
pub(crate) struct Captured {
    /// Its files are those that `state` follows, unless it `extends` those of the last checkpoint.
    pub entry: StateEntry,
    pub extends: bool,
    /// Empty if nothing has changed since the last checkpoint. An error fails this checkpoint, and
    /// the one after a failure asks for every state whole.
    pub state: Result<SavedState>,
}

impl Running {
    pub fn filled(flow: Flow) -> Self {
        Self { flow, state: State::Filled }
    }

    pub fn on_disk(flow: Flow, saved: &StateEntry, folder: &Folder) -> Self {
        let claim = |&(file, bytes): &(u64, usize)| (folder.claim(FileName::State, file), bytes);
        Self { flow, state: State::OnDisk(saved.files.iter().map(claim).collect()) }
    }

    pub fn is_loaded(&self) -> bool {
        !matches!(self.state, State::OnDisk(_))
    }

    /// The watermarks after the commits that it has taken.
    pub fn watermarks(&self) -> Vec<(RelationId, i64)> {
        self.flow.entry(Version::MAX).watermarks
    }

    pub fn outline(&mut self) -> Option<Vec<Stage>> {
        self.is_loaded().then(|| self.flow.outline())
    }

    /// The flow, with its state ready for a change.
    pub fn load(&mut self) -> Result<&mut Flow> {
        if let State::OnDisk(files) = &self.state {
            for (file, _) in files {
                load_file(&mut self.flow, file.folder(), file.number())?;
            }
        }
        if !matches!(self.state, State::Filled) {
            self.state = State::Changed;
        }
        Ok(&mut self.flow)
    }

    /// Its state at `version`: all of it, or what has changed since it was last captured.
    pub fn capture(&mut self, version: Version, whole: bool) -> Captured {
        let mut entry = self.flow.entry(version);
        let (whole, is_saved) = match &self.state {
            State::OnDisk(files) => {
                entry.files = files.iter().map(|(file, bytes)| (file.number(), *bytes)).collect();
                return Captured { entry, extends: false, state: Ok(SavedState::default()) };
            }
            State::Saved => (whole, !whole),
            State::Changed => (whole, false),
            State::Filled => (true, false),
        };
        self.state = State::Saved;
        let state = match is_saved {
            true => Ok(SavedState::default()),
            false => block_in_place(|| guarded(|| self.flow.save(whole))),
        };
        Captured { entry, extends: !whole, state }
    }
}

pub(super) fn load_file(flow: &mut Flow, folder: &Folder, file: u64) -> Result<()> {
    // The folder takes any error for damage, so one for want of room, or a halt, is kept from it.
    let mut refusal = Ok(());
    let read = folder.read(FileName::State(file), |block| {
        flow.load(block).inspect_err(|error| {
            if matches!(error.kind(), ErrorKind::Limit | ErrorKind::Stopped) {
                refusal = Err(error.clone());
            }
        })
    });
    refusal.and(read)
}
