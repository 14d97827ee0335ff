//! Extensions of one kind, by name.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use freshet_storage::{Result, bail};
use parking_lot::RwLock;

/// PostgreSQL's limit is 63.
const MAX_NAME_BYTES: usize = 255;

/// Whatever it gives up is dropped outside its lock, since that may own a handle of the database.
pub struct Named<T: ?Sized> {
    /// Spares the lock to those who have added none.
    has_any: AtomicBool,
    all: RwLock<BTreeMap<String, Arc<T>>>,
}

impl<T: ?Sized> Default for Named<T> {
    fn default() -> Self {
        Self { has_any: AtomicBool::new(false), all: RwLock::default() }
    }
}

impl<T: ?Sized> Named<T> {
    /// Adds one under a name that is free. `kind` is what an error calls it.
    pub fn add(&self, kind: &str, name: &str, extension: Arc<T>) -> Result<()> {
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains('\0') {
            bail!(
                InvalidArgument,
                "the name of {kind} has 1 to {MAX_NAME_BYTES} bytes, and not the character 0"
            );
        }
        let mut all = self.all.write();
        if all.contains_key(name) {
            bail!(DuplicateObject, "there is {kind} \"{name}\" already. Remove it first");
        }
        all.insert(name.into(), extension);
        self.has_any.store(true, Ordering::SeqCst);
        Ok(())
    }

    /// Removes those that `goes` picks, and says whether there were any.
    pub fn remove(&self, goes: impl Fn(&str, &T) -> bool) -> bool {
        let mut all = self.all.write();
        let removed = Vec::from_iter(all.extract_if(.., |name, it| goes(name, it)));
        self.has_any.store(!all.is_empty(), Ordering::SeqCst);
        drop(all);
        !removed.is_empty()
    }

    /// Whether there is none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.has_any.load(Ordering::SeqCst)
    }

    /// The one with a name.
    pub fn get(&self, name: &str) -> Option<Arc<T>> {
        self.all.read().get(name).cloned()
    }

    /// Those that are `wanted`, in order of name.
    pub fn select(&self, wanted: impl Fn(&T) -> bool) -> Vec<Arc<T>> {
        self.all.read().values().filter(|it| wanted(it)).cloned().collect()
    }
}
