//! What can go wrong with a store.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::{MAX_KEY_LEN, MAX_VALUE_LEN};

/// A failure of a store. Each message says what happened and what to do about it.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Another process, or another handle in this one, has the store open.
    #[error(
        "the store at {path} is in use; stop the process that has it open, or use another path"
    )]
    InUse {
        /// The directory of the store.
        path: PathBuf,
    },
    /// A file does not hold what was written to it.
    #[error(
        "the store is damaged: {file} at offset {offset}: {reason}; \
         check the disk, then restore the store from a backup"
    )]
    Damaged {
        /// The damaged or missing file.
        file: PathBuf,
        /// Where in the file the damage was found.
        offset: u64,
        /// What is wrong there.
        reason: &'static str,
    },
    /// A later release wrote the store.
    #[error(
        "the store at {path} has format version {found}, but this release reads only up to \
         {supported}; run a newer release"
    )]
    NewerFormat {
        /// The directory of the store.
        path: PathBuf,
        /// The version that the store has.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },
    /// The path holds something other than a store.
    #[error("{path} holds something other than a store; choose a new or empty directory")]
    NotAStore {
        /// The path that was given.
        path: PathBuf,
    },
    /// There is no store at the path, and creating one was turned off.
    #[error("there is no store at {path}; check the path")]
    NotFound {
        /// The path that was given.
        path: PathBuf,
    },
    /// The disk is full, or its free space is under the reserve.
    #[error("the disk that holds {path} is full or nearly so; free some space and work resumes")]
    DiskFull {
        /// The directory of the store, or the file that could not be written.
        path: PathBuf,
    },
    /// The operating system refused or failed an operation.
    #[error("cannot {action} {path}: {cause}; check the disk and its permissions")]
    Io {
        /// What was being done, as a verb.
        action: &'static str,
        /// The file or directory it was done to.
        path: PathBuf,
        /// What the operating system reported.
        cause: Arc<io::Error>,
    },
    /// A key is over [`MAX_KEY_LEN`]. Nothing of its batch was applied.
    #[error("a key of {len} bytes is over the limit of {MAX_KEY_LEN}; use a shorter key")]
    KeyTooLong {
        /// The length of the key.
        len: usize,
    },
    /// A value is over [`MAX_VALUE_LEN`]. Nothing of its batch was applied.
    #[error("a value of {len} bytes is over the limit of {MAX_VALUE_LEN}; split it")]
    ValueTooLong {
        /// The length of the value.
        len: usize,
    },
    /// A batch is more than the database takes at once. Nothing of it was applied.
    #[error("a batch of {len} bytes is over the database's limit of {limit}; split it")]
    BatchTooLong {
        /// The length of its keys and values.
        len: usize,
        /// The most that is taken.
        limit: usize,
    },
    /// A database's URL is wrong.
    #[error("the database's URL is unusable: {problem}")]
    BadUrl {
        /// What is wrong with it.
        problem: String,
    },
    /// A database cannot be reached, or refused something.
    #[error("the database {name} failed: {cause}")]
    Database {
        /// Its URL, without user or password.
        name: String,
        /// What the server or the network reported.
        cause: String,
        /// Whether waiting may mend it.
        is_transient: bool,
    },
    /// A database confirms commits that are not on its disk.
    #[error(
        "the database {name} has {setting} off, so its crash would lose acknowledged messages; \
         turn that on, or accept the loss with `danger_async_commit`"
    )]
    NotDurable {
        /// Its URL, without user or password.
        name: String,
        /// The server's setting.
        setting: String,
    },
    /// A database that was to be filled holds records.
    #[error(
        "the database {name} already holds a store, and nothing is ever overwritten; use an empty one"
    )]
    NotEmpty {
        /// Its URL, without user or password.
        name: String,
    },
    /// Another process may have taken the store over. A commit that fails this way was applied
    /// before that, or never will be.
    #[error("the lease on the store has ended; open it again to see what was stored")]
    Fenced,
    /// The store is closed. A commit that fails this way may or may not have reached the disk.
    #[error("the store is closed; open it again to see what was stored")]
    Closed,
}

impl Error {
    pub(crate) fn io(action: &'static str, path: &Path, cause: io::Error) -> Self {
        let path = path.to_owned();
        match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull { path },
            _ => Self::Io { action, path, cause: Arc::new(cause) },
        }
    }

    pub(crate) fn damaged(file: &Path, offset: u64, reason: &'static str) -> Self {
        Self::Damaged { file: file.to_owned(), offset, reason }
    }
}

/// Adds the action and the path to an I/O error.
pub(crate) trait IoContext<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T, Error>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T, Error> {
        self.map_err(|cause| Error::io(action, path, cause))
    }
}
