//! A checksum over sled's files, left by a clean close.
//!
//! sled can panic over damaged files, and it writes to them while opening. The seal shows damage
//! before sled gets to see it.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use crate::Error;
use crate::disk::{Disk, NamedFile};
use crate::error::IoContext;

/// Seals a database that is closed.
pub(super) fn write(disk: &dyn Disk, database: &Path) -> Result<(), Error> {
    let checksum = checksum(database).context("read", database)?;
    let file = NamedFile::create(database.join(NAME))?;
    disk.write(&file, 0, &checksum)?;
    disk.sync(&file)
}

/// Checks the seal and removes it, so that the database may change. A crash leaves none to check.
pub(super) fn check_and_remove(disk: &dyn Disk, database: &Path) -> Result<(), Error> {
    let path = database.join(NAME);
    let sealed = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        sealed => sealed.context("read", &path)?,
    };
    // An empty seal is what a full disk leaves.
    if !sealed.is_empty() && sealed != checksum(database).context("read", database)? {
        return Err(Error::io("verify", database, io::Error::other("it changed while closed")));
    }
    fs::remove_file(&path).context("remove", &path)?;
    disk.sync_directory(database)
}

fn checksum(database: &Path) -> io::Result<[u8; 4]> {
    let mut paths = vec![database.join("conf"), database.join("db")];
    for entry in fs::read_dir(database)? {
        let entry = entry?;
        if entry.file_name().as_encoded_bytes().starts_with(b"snap.") {
            paths.push(entry.path());
        }
    }
    paths.sort();

    let mut hasher = crc32fast::Hasher::new();
    let mut buffer = vec![0; 64 << 10];
    for path in paths {
        hasher.update(path.file_name().unwrap_or_default().as_encoded_bytes());
        let mut file = File::open(&path)?;
        while let len @ 1.. = file.read(&mut buffer)? {
            hasher.update(&buffer[..len]);
        }
    }
    Ok(hasher.finalize().to_le_bytes())
}

const NAME: &str = "seal";
