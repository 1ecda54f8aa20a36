//! Checking an RDB by decoding every value in it.

use std::io::{self, Read, Write};
use std::path::Path;

use keyspace::Limits;
use platform::fs::File;

use crate::file::context;
use crate::rdb::{Decoded, Error, Reader, Record};

/// Reports on `out`, and returns whether the file is valid.
pub fn check_rdb(path: &Path, out: &mut dyn Write) -> io::Result<bool> {
    let file = File::open(path).map_err(|error| context("open", path, error))?;
    Ok(check_stream(path, file, out)?.is_some())
}

/// The length of the RDB that starts `source`, if it is valid.
pub(super) fn check_stream(
    path: &Path,
    source: impl Read,
    out: &mut dyn Write,
) -> io::Result<Option<u64>> {
    writeln!(out, "[offset 0] Checking RDB file {}", path.display())?;
    let mut tally = Tally::default();
    let outcome = match Reader::new(source, Limits::default()) {
        Ok(reader) => tally.read_all(reader, out)?,
        Err(error) => Err(error),
    };
    match &outcome {
        Ok(len) => writeln!(out, "[offset {len}] \\o/ RDB looks OK! \\o/")?,
        Err(error) => writeln!(out, "--- RDB ERROR DETECTED ---\n{error}")?,
    }
    writeln!(out, "[info] {} keys read\n[info] {} expires", tally.keys, tally.expiring)?;
    Ok(outcome.ok())
}

#[derive(Default)]
struct Tally {
    keys: u64,
    expiring: u64,
}

impl Tally {
    fn read_all(
        &mut self,
        mut reader: Reader<impl Read>,
        out: &mut dyn Write,
    ) -> io::Result<Result<u64, Error>> {
        loop {
            let offset = reader.offset();
            match reader.next_record() {
                Ok(Record::Key(key)) => {
                    self.keys += 1;
                    self.expiring += u64::from(key.expiry.is_some());
                    if let Decoded::Recounted(_, miscount) = key.value {
                        writeln!(out, "[offset {offset}] {}", miscount.describe(key.key))?;
                    }
                }
                Ok(Record::Aux { name, value }) => {
                    let name = name.escape_ascii();
                    let value = value.escape_ascii();
                    writeln!(out, "[offset {offset}] AUX FIELD {name} = '{value}'")?;
                }
                Ok(Record::Function(_)) => writeln!(out, "[offset {offset}] Function library")?,
                Ok(Record::End { had_checksum }) => {
                    let verdict =
                        if had_checksum { "Checksum OK" } else { "No checksum to verify" };
                    writeln!(out, "[offset {}] {verdict}", reader.offset())?;
                    return Ok(Ok(reader.offset()));
                }
                Err(error) => return Ok(Err(error)),
            }
        }
    }
}
