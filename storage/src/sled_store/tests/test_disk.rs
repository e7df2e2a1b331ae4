//! A disk that records what it is asked to do, and fails or stalls on request.

use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Options;
use crate::Error;
use crate::disk::{Disk, NamedFile, Space, SystemDisk};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operation {
    Write,
    Sync,
    SyncDirectory,
}

#[derive(Debug, Default)]
pub(super) struct TestDisk {
    pub(super) script: Mutex<Script>,
    /// Syncs wait while a test holds this.
    pub(super) gate: Mutex<()>,
}

#[derive(Debug, Default)]
pub(super) struct Script {
    /// Fails this operation on paths that end in this text.
    pub(super) fault: Option<(Operation, &'static str, io::ErrorKind)>,
    /// Fails every operation once the log has this length.
    pub(super) dies_after: Option<usize>,
    pub(super) space: Option<Space>,
    pub(super) failures: usize,
    log: Vec<(Operation, String)>,
}

impl TestDisk {
    pub(super) fn under(options: Options) -> (Arc<Self>, Options) {
        let disk = Arc::new(Self::default());
        (Arc::clone(&disk), Options { disk, ..options })
    }

    /// Returns and forgets the operations tried on paths that end in `suffix`.
    pub(super) fn take_log(&self, suffix: &str) -> Vec<Operation> {
        let log = std::mem::take(&mut self.script.lock().log);
        log.into_iter().filter(|(_, path)| path.ends_with(suffix)).map(|entry| entry.0).collect()
    }

    fn attempt(&self, operation: Operation, path: &Path) -> Result<(), Error> {
        let mut script = self.script.lock();
        let name = path.display().to_string();
        let kind = match script.fault {
            Some((failing, end, kind)) if failing == operation && name.ends_with(end) => Some(kind),
            _ => script
                .dies_after
                .filter(|len| script.log.len() >= *len)
                .map(|_| io::ErrorKind::Other),
        };
        script.log.push((operation, name));
        script.failures += usize::from(kind.is_some());
        kind.map_or(Ok(()), |kind| Err(Error::io("use", path, kind.into())))
    }
}

impl Disk for TestDisk {
    /// A write that fails gets half way.
    fn write(&self, file: &NamedFile, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let outcome = self.attempt(Operation::Write, &file.path);
        let len = if outcome.is_ok() { bytes.len() } else { bytes.len() / 2 };
        SystemDisk.write(file, offset, &bytes[..len]).and(outcome)
    }

    fn sync(&self, file: &NamedFile) -> Result<(), Error> {
        let outcome = self.attempt(Operation::Sync, &file.path);
        drop(self.gate.lock());
        outcome
    }

    fn sync_directory(&self, path: &Path) -> Result<(), Error> {
        self.attempt(Operation::SyncDirectory, path)
    }

    fn space(&self, path: &Path) -> Result<Space, Error> {
        self.script.lock().space.map_or_else(|| SystemDisk.space(path), Ok)
    }
}
