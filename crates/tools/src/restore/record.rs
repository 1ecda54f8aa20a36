//! The lines of a journal. Each is an array of strings, as a request is.

use keyspace::UnixMs;
use resp_codec::{Decoded, Decoder, RequestLimits, encode_request, parse_i64, parse_u64};
use wire::Lineage;

use super::step::KeyId;

#[derive(Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// One of the names of the target's group.
    Target(&'a [u8]),
    Moment(UnixMs),
    /// Stands for a time ago, with the choice of keys for which it meant that moment.
    Ago(&'a [u8]),
    Same(Ids<'a>),
    Kept(Ids<'a>),
    /// Begins a run, which writes these keys in this order. Its marker is in these databases.
    Run {
        marker: &'a [u8],
        databases: Vec<u32>,
        planned: Ids<'a>,
    },
    /// The name of the file that has what the run overwrites.
    Undo(&'a str),
    /// The batch that ends here is about to be sent.
    Sending(usize),
    /// So many keys of the run were dealt with when the target was at this position.
    Confirmed(usize, Lineage),
    /// The run will not overwrite these after all, and has never tried to.
    Spared(Ids<'a>),
    /// The target has refused these keys of the run.
    Failed(Ids<'a>),
    /// Ends the run. Its file of overwritten keys has been trimmed.
    End,
}

/// Each a [`KeyId`].
pub type Ids<'a> = &'a [[u8; KeyId::LEN]];

/// How much of a journal is whole records, unless it is damaged. For fuzzing.
pub fn sound_journal_len(journal: &[u8]) -> Option<usize> {
    read_all(journal).ok().map(|(_, len)| len)
}

/// Returns the records and their length, without a last one that is cut short. The error is the
/// offset of one that is damaged.
pub fn read_all(journal: &[u8]) -> Result<(Vec<Record<'_>>, usize), usize> {
    let mut records = Vec::new();
    let mut offset = 0;
    loop {
        let mut words = Vec::new();
        match Decoder::default().decode(&journal[offset..], RequestLimits::TRUSTED, &mut words) {
            Ok(Decoded::Incomplete) => return Ok((records, offset)),
            Ok(Decoded::Array { len }) => {
                records.push(Record::parse(&words).ok_or(offset)?);
                offset += len;
            }
            _ => return Err(offset),
        }
    }
}

impl<'a> Record<'a> {
    pub fn write(&self, out: &mut Vec<u8>) {
        let mut put = |words: &[&[u8]]| encode_request(out, words);
        match self {
            Self::Target(name) => put(&[b"target", name]),
            Self::Moment(time) => put(&[b"moment", time.0.to_string().as_bytes()]),
            Self::Same(ids) => put(&[b"same", ids.as_flattened()]),
            Self::Kept(ids) => put(&[b"kept", ids.as_flattened()]),
            Self::Run { marker, databases, planned } => {
                let databases: Vec<_> = databases.iter().flat_map(|db| db.to_le_bytes()).collect();
                put(&[b"run", marker, &databases, planned.as_flattened()]);
            }
            Self::Failed(ids) => put(&[b"failed", ids.as_flattened()]),
            Self::Ago(choice) => put(&[b"ago", choice]),
            Self::Undo(name) => put(&[b"undo", name.as_bytes()]),
            Self::Sending(end) => put(&[b"sending", end.to_string().as_bytes()]),
            Self::Confirmed(count, position) => {
                put(&[b"confirmed", count.to_string().as_bytes(), position.to_string().as_bytes()]);
            }
            Self::Spared(ids) => put(&[b"spared", ids.as_flattened()]),
            Self::End => put(&[b"end"]),
        }
    }

    fn parse(words: &[&'a [u8]]) -> Option<Self> {
        Some(match *words {
            [b"target", name] => Self::Target(name),
            [b"moment", ms] => Self::Moment(UnixMs(parse_i64(ms)?)),
            [b"same", ids] => Self::Same(whole_chunks(ids)?),
            [b"kept", ids] => Self::Kept(whole_chunks(ids)?),
            [b"run", marker, databases, ids] => {
                let databases = whole_chunks(databases)?.iter().copied().map(u32::from_le_bytes);
                Self::Run { marker, databases: databases.collect(), planned: whole_chunks(ids)? }
            }
            [b"failed", ids] => Self::Failed(whole_chunks(ids)?),
            [b"ago", choice] => Self::Ago(choice),
            // The file gets rewritten, so the name must not lead out of the journal's folder.
            [b"undo", name] => {
                Self::Undo(str::from_utf8(name).ok().filter(|it| !it.contains('/'))?)
            }
            [b"sending", end] => Self::Sending(parse_u64(end)?.try_into().ok()?),
            [b"confirmed", count, position] => {
                let position = Lineage::parse(str::from_utf8(position).ok()?)?;
                Self::Confirmed(parse_u64(count)?.try_into().ok()?, position)
            }
            [b"spared", ids] => Self::Spared(whole_chunks(ids)?),
            [b"end"] => Self::End,
            _ => return None,
        })
    }
}

fn whole_chunks<const N: usize>(bytes: &[u8]) -> Option<&[[u8; N]]> {
    let (chunks, rest) = bytes.as_chunks();
    rest.is_empty().then_some(chunks)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_journal_cut_anywhere_has_the_records_before_the_cut() {
        let ids = [[1; KeyId::LEN], [2; KeyId::LEN]];
        let records = [
            Record::Target(b"host:1"),
            Record::Moment(UnixMs(5)),
            Record::Same(&ids),
            Record::Kept(&[]),
            Record::Run { marker: b"m", databases: vec![0, 300], planned: &ids },
            Record::Failed(&ids[1..]),
            Record::Ago(b"choice"),
            Record::Undo("undo.rdb"),
            Record::Sending(2),
            Record::Confirmed(2, Lineage::parse(&format!("{}@7", "a".repeat(40))).unwrap()),
            Record::Spared(&ids[..1]),
            Record::End,
        ];
        let mut journal = Vec::new();
        for (count, record) in records.iter().enumerate() {
            let start = journal.len();
            record.write(&mut journal);
            for cut in start..journal.len() {
                let (found, len) = read_all(&journal[..cut]).unwrap();
                assert_eq!((&found[..], len), (&records[..count], start));
            }
        }
        assert_eq!(read_all(&journal).unwrap().0, records);
        assert_eq!(read_all(&[&journal[..], b"*1\r\n$1\r\nx\r\n"].concat()), Err(journal.len()));
    }
}
