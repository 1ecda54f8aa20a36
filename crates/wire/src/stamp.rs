//! The time of a primary's writes, as it travels in the stream.

use resp_codec::{Decoded, Decoder, RequestLimits, encode_request, parse_i64};

/// Dates the writes that follow it, up to the next one.
///
/// It is spelled as a capability, `REPLCONF capa regent-time:MS`. The peers and release 0.1 skip
/// one that they do not know, and relay it like the rest of the stream.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Stamp {
    /// Unix time, on the primary's clock.
    pub time_ms: i64,
    /// Some writes since the last stamp had none.
    pub follows_gap: bool,
    /// It is the first from a primary that has taken over.
    pub follows_failover: bool,
}

const PREFIX: &str = "regent-time:";

impl Stamp {
    /// Reads a whole request. A word that a later release may add is skipped.
    pub fn parse(request: &[&[u8]]) -> Option<Self> {
        let [b"REPLCONF", b"capa", capability] = request else { return None };
        let mut words = capability.strip_prefix(PREFIX.as_bytes())?.split(|&byte| byte == b':');
        let time_ms = parse_i64(words.next()?).filter(|time| (0..=LATEST_MS).contains(time))?;
        let has = |flag: &[u8]| words.clone().any(|word| word == flag);
        Some(Self { time_ms, follows_gap: has(b"gap"), follows_failover: has(b"failover") })
    }

    /// The inverse of [`Self::encode`].
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut request = Vec::new();
        match Decoder::default().decode(bytes, RequestLimits::TRUSTED, &mut request) {
            Ok(Decoded::Array { len }) if len == bytes.len() => Self::parse(&request),
            _ => None,
        }
    }

    pub fn encode(self) -> Vec<u8> {
        let gap = if self.follows_gap { ":gap" } else { "" };
        let failover = if self.follows_failover { ":failover" } else { "" };
        let capability = format!("{PREFIX}{}{gap}{failover}", self.time_ms);
        let mut wire = Vec::with_capacity(80);
        encode_request(&mut wire, &["REPLCONF", "capa", &capability]);
        wire
    }
}

/// Some way into the year 9999. Anything later has no date to print.
const LATEST_MS: i64 = 253_400_000_000_000;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_reads_back_and_nothing_else_passes_for_one() {
        for (follows_gap, follows_failover) in [(false, false), (true, false), (true, true)] {
            let stamp = Stamp { time_ms: 1_700_000_000_123, follows_gap, follows_failover };
            assert_eq!(Stamp::decode(&stamp.encode()), Some(stamp));
            assert_eq!(Stamp::decode(&stamp.encode().repeat(2)), None);
        }
        let parse = |text: &str| Stamp::parse(&[b"REPLCONF", b"capa", text.as_bytes()]);
        assert_eq!(parse("regent-time:7:later").map(|stamp| stamp.time_ms), Some(7));
        for other in ["eof", "regent-time:", "regent-time:-1", "regent-time:9223372036854775807"] {
            assert_eq!(parse(other), None, "{other}");
        }
    }
}
