//! `REPLCONF ACK`. The peers read `FACK` only in second place, and ignore whatever follows.

use resp_codec::{encode_request, parse_u64};

use crate::Offset;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Acknowledgement {
    pub(crate) applied: Offset,
    pub(crate) fsynced: Option<Offset>,
    /// How far the replica counts towards a commit.
    pub(crate) held: Option<Offset>,
    pub(crate) priority: Option<u32>,
    /// The replica, or one that it feeds, keeps history. It adds [`TIMES_OPTION`].
    pub(crate) wants_times: bool,
}

/// Asks the primary for a [`wire::Stamp`] before its writes.
pub const TIMES_OPTION: &str = "TIMES";

impl Acknowledgement {
    /// Takes the options from `ACK` on.
    pub(crate) fn parse(pairs: &[[&[u8]; 2]]) -> Option<Self> {
        let value = |name: &str| {
            pairs
                .iter()
                .find(|[option, _]| option.eq_ignore_ascii_case(name.as_bytes()))
                .map(|[_, value]| *value)
        };
        Some(Self {
            applied: value("ack").and_then(Offset::parse)?,
            fsynced: value("fack").and_then(Offset::parse),
            held: value("held").and_then(Offset::parse),
            priority: value("priority").and_then(|text| parse_u64(text)?.try_into().ok()),
            wants_times: value(TIMES_OPTION).is_some(),
        })
    }

    pub(crate) fn encode(self) -> Vec<u8> {
        let options = [
            ("ACK", Some(self.applied.0)),
            ("FACK", self.fsynced.map(|offset| offset.0)),
            ("HELD", self.held.map(|offset| offset.0)),
            ("PRIORITY", self.priority.map(u64::from)),
            (TIMES_OPTION, self.wants_times.then_some(1)),
        ];
        let mut words = vec!["REPLCONF".to_owned()];
        for (name, value) in options {
            if let Some(value) = value {
                words.extend([name.to_owned(), value.to_string()]);
            }
        }
        let mut wire = Vec::new();
        encode_request(&mut wire, &words);
        wire
    }
}
