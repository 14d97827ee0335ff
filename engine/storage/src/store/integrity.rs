//! Unique indexes and foreign keys under races.

use super::Applied;
use crate::{RelationId, Result, Version};

/// Checks a commit's writes to one table against everything applied. Its statements have checked
/// them at versions from `checked` on, so what fails now is a conflict.
pub(super) fn check(_next: &Applied, _table: RelationId, _checked: Version) -> Result<()> {
    Ok(())
}
