//! The string table (section 7.3): a string is spelt out once, and a number from then on.

use crate::Error;
use crate::bits::{Reader, Writer};
use crate::table::{Interned, Table, grow_to};

pub(crate) struct Strings {
    /// All in the partition [`ALL`].
    pub(crate) uris: Table,
    /// Partitioned by URI.
    pub(crate) prefixes: Table,
    /// Local names, partitioned by URI, so that an id stands for an expanded name.
    pub(crate) names: Table,
    /// All in the partition [`ALL`].
    values: Table,
    /// For each value, the name that first had it and its index among that name's values.
    owners: Vec<(usize, usize)>,
    /// For each name, the values that it was the first to have.
    local_values: Vec<Vec<usize>>,
    /// The string that was last spelt out in the stream.
    literal: String,
}

impl Strings {
    /// The initial entries of appendix D. The capacities suit a message of 1 KiB.
    pub(crate) fn new() -> Self {
        let mut strings = Self {
            uris: Table::with_capacity(12, 512),
            prefixes: Table::with_capacity(12, 48),
            names: Table::with_capacity(32, 320),
            values: Table::with_capacity(16, 512),
            owners: Vec::new(),
            local_values: Vec::new(),
            literal: String::new(),
        };
        for (uri, prefix, names) in [
            ("", "", &[][..]),
            ("http://www.w3.org/XML/1998/namespace", "xml", &["base", "id", "lang", "space"]),
            ("http://www.w3.org/2001/XMLSchema-instance", "xsi", &["nil", "type"]),
        ] {
            let uri = strings.uris.intern(ALL, uri).id;
            strings.prefixes.intern(uri, prefix);
            for name in names {
                strings.names.intern(uri, name);
            }
        }
        strings
    }

    pub(crate) fn write_uri(&self, writer: &mut Writer, uri: Interned) {
        write_compact(writer, &self.uris, uri);
    }

    pub(crate) fn read_uri(&mut self, reader: &mut Reader<'_>) -> Result<usize, Error> {
        read_compact(reader, &mut self.uris, ALL, &mut self.literal)
    }

    /// Writes the prefix of a namespace declaration.
    pub(crate) fn write_declared_prefix(&self, writer: &mut Writer, prefix: Interned) {
        write_compact(writer, &self.prefixes, prefix);
    }

    pub(crate) fn read_declared_prefix(
        &mut self,
        reader: &mut Reader<'_>,
        uri: usize,
    ) -> Result<usize, Error> {
        read_compact(reader, &mut self.prefixes, uri, &mut self.literal)
    }

    /// Writes the prefix of a name in `uri`. `None` is one that a declaration will supply.
    pub(crate) fn write_prefix(&self, writer: &mut Writer, uri: usize, prefix: Option<usize>) {
        let index = prefix.map_or(0, |prefix| self.prefixes.index(prefix));
        writer.choice(index, self.prefixes.ids(uri).len());
    }

    /// Reads the prefix of `name`. `None` if its namespace has had none yet.
    pub(crate) fn read_prefix(
        &self,
        reader: &mut Reader<'_>,
        name: usize,
    ) -> Result<Option<usize>, Error> {
        match self.prefixes.ids(self.names.partition(name)) {
            [] => Ok(None),
            prefixes => read_among(reader, prefixes).map(Some),
        }
    }

    pub(crate) fn write_name(&self, writer: &mut Writer, uri: Interned, name: Interned) {
        self.write_uri(writer, uri);
        if name.is_new {
            return writer.string(self.names.text(name.id), NAME_BIAS);
        }
        writer.unsigned(0);
        writer.choice(self.names.index(name.id), self.names.ids(uri.id).len());
    }

    pub(crate) fn read_name(&mut self, reader: &mut Reader<'_>) -> Result<usize, Error> {
        let uri = self.read_uri(reader)?;
        match reader.unsigned()?.checked_sub(NAME_BIAS) {
            None => read_among(reader, self.names.ids(uri)),
            Some(length) => read_new(reader, length, &mut self.names, uri, &mut self.literal),
        }
    }

    /// Writes the value of the attribute `name`, or text in the element `name`.
    pub(crate) fn write_value(&mut self, writer: &mut Writer, name: usize, text: &str) {
        if text.is_empty() {
            return writer.string(text, VALUE_BIAS);
        }
        let value = self.values.intern(ALL, text);
        let local = grow_to(&mut self.local_values, name);
        match self.owners.get(value.id) {
            None => {
                writer.string(text, VALUE_BIAS);
                self.owners.push((name, local.len()));
                local.push(value.id);
            }
            Some(&(owner, index)) if owner == name => {
                writer.unsigned(LOCAL_HIT);
                writer.choice(index, local.len());
            }
            Some(_) => {
                writer.unsigned(GLOBAL_HIT);
                writer.choice(value.id, self.owners.len());
            }
        }
    }

    pub(crate) fn read_value(
        &mut self,
        reader: &mut Reader<'_>,
        name: usize,
    ) -> Result<&str, Error> {
        let local = grow_to(&mut self.local_values, name);
        let value = match reader.unsigned()? {
            LOCAL_HIT => read_among(reader, local)?,
            GLOBAL_HIT => read_among(reader, self.values.ids(ALL))?,
            VALUE_BIAS => return Ok(""),
            biased_length => {
                self.literal.clear();
                reader.characters(biased_length - VALUE_BIAS, &mut self.literal)?;
                let value = self.values.push(ALL, &self.literal);
                local.push(value);
                value
            }
        };
        Ok(self.values.text(value))
    }
}

/// Writes a string of a partition that is "optimized for frequent use of compact identifiers".
fn write_compact(writer: &mut Writer, table: &Table, string: Interned) {
    let count = table.ids(table.partition(string.id)).len();
    if string.is_new {
        // The decoder has one string fewer, and one code for a miss.
        writer.choice(0, count);
        writer.string(table.text(string.id), 0);
    } else {
        writer.choice(table.index(string.id) + 1, count + 1);
    }
}

fn read_compact(
    reader: &mut Reader<'_>,
    table: &mut Table,
    partition: usize,
    literal: &mut String,
) -> Result<usize, Error> {
    let ids = table.ids(partition);
    if let Some(index) = reader.choice(ids.len() + 1)?.checked_sub(1) {
        return Ok(ids[index]);
    }
    let length = reader.unsigned()?;
    read_new(reader, length, table, partition, literal)
}

fn read_new(
    reader: &mut Reader<'_>,
    length: u64,
    table: &mut Table,
    partition: usize,
    literal: &mut String,
) -> Result<usize, Error> {
    literal.clear();
    reader.characters(length, literal)?;
    match table.intern(partition, literal) {
        Interned { id, is_new: true } => Ok(id),
        // With two ids for one name, a repeated attribute would go unnoticed.
        _ => Err(Error::Corrupt("a name, prefix or namespace is spelt out twice")),
    }
}

fn read_among(reader: &mut Reader<'_>, ids: &[usize]) -> Result<usize, Error> {
    Ok(ids[reader.choice(ids.len())?])
}

/// The partition of a table that has only one.
pub(crate) const ALL: usize = 0;

// The ids of initial entries.
pub(crate) const NO_NAMESPACE: usize = 0;
pub(crate) const XML_NAMESPACE: usize = 1;
pub(crate) const NO_PREFIX: usize = 0;
pub(crate) const XML_PREFIX: usize = 1;
pub(crate) const XML_SPACE: usize = 3;
pub(crate) const XSI_TYPE: usize = 5;
pub(crate) const XSI_NAMESPACE: usize = 2;

const NAME_BIAS: u64 = 1;
const LOCAL_HIT: u64 = 0;
const GLOBAL_HIT: u64 = 1;
const VALUE_BIAS: u64 = 2;
