//! How the mesh is doing, for `status` and the page.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct MeshReport {
    pub(crate) address: String,
    /// An estimate, with this one.
    pub(crate) members: usize,
    /// Frames, by the reason.
    pub(crate) dropped: BTreeMap<String, u64>,
    pub(crate) scopes: Vec<ScopeReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ScopeReport {
    pub(super) scope: String,
    pub(super) members: usize,
    pub(super) remembered: usize,
    /// Messages that a route here has yet to take.
    pub(super) waiting: usize,
}

impl fmt::Display for MeshReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mesh at {}\n  members       {}", self.address, self.members)?;
        for (reason, count) in self.dropped.iter().filter(|(_, count)| **count > 0) {
            write!(f, "\n  dropped       {count} {reason}")?;
        }
        for ScopeReport { scope, members, remembered, waiting } in &self.scopes {
            write!(
                f,
                "\n  scope         {scope}: {members} members, {remembered} messages remembered, {waiting} waiting"
            )?;
        }
        Ok(())
    }
}
