//! The message by which Sentinels find each other and spread a configuration.

use std::fmt;

use crate::{Address, RunId};

pub const HELLO_CHANNEL: &str = "__sentinel__:hello";

/// The first name that a connection to a server takes. It tells Regent that a Sentinel will
/// resolve a refused sync, and needs no permission beyond those that the peers document.
pub const CALLING_CARD: &str = "regent-sentinel";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Hello<'a> {
    pub sender: Address,
    pub sender_id: RunId,
    pub current_epoch: Epoch,
    pub group: &'a str,
    pub primary: Address,
    pub config_epoch: Epoch,
}

/// A round of the Sentinels' election. Each has at most one leader in a group, and the configuration made in a
/// later epoch replaces that of an earlier one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl Epoch {
    /// Epochs travel as signed integers.
    const MAX: u64 = i64::MAX as u64;

    pub fn parse(text: &[u8]) -> Option<Self> {
        resp_codec::parse_u64(text).filter(|epoch| *epoch <= Self::MAX).map(Self)
    }

    pub fn next(self) -> Self {
        Self((self.0 + 1).min(Self::MAX))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<'a> Hello<'a> {
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let mut fields = text.split(|byte| *byte == b',');
        let hello = Self {
            sender: Address::parse(fields.next()?, fields.next()?)?,
            sender_id: RunId::parse(fields.next()?)?,
            current_epoch: Epoch::parse(fields.next()?)?,
            group: str::from_utf8(fields.next()?).ok()?,
            primary: Address::parse(fields.next()?, fields.next()?)?,
            config_epoch: Epoch::parse(fields.next()?)?,
        };
        let is_dialable = hello.sender.port != 0 && hello.primary.port != 0;
        (is_dialable && fields.next().is_none()).then_some(hello)
    }
}

impl fmt::Display for Hello<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sender, sender_id, current_epoch, group, primary, config_epoch } = self;
        write!(f, "{},{},{sender_id},{current_epoch},", sender.host, sender.port)?;
        write!(f, "{group},{},{},{config_epoch}", primary.host, primary.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "::1,26379,7c634b6468fec329270c0caf7af6651825493bef,9,m,db0,6379,8";

    #[test]
    fn a_hello_reads_back_as_written() {
        let hello = Hello::parse(SAMPLE.as_bytes()).unwrap();
        assert_eq!((hello.current_epoch, hello.config_epoch), (Epoch(9), Epoch(8)));
        assert_eq!(hello.to_string(), SAMPLE);
    }

    #[test]
    fn a_damaged_hello_is_refused() {
        let damaged = [
            format!("{SAMPLE},extra"),
            SAMPLE.replace(",8", ""),
            SAMPLE.replace("26379", "70000"),
            SAMPLE.replace(",9,", ",18446744073709551615,"),
            SAMPLE.replace("db0", "db\n0"),
        ];
        for text in damaged {
            assert_eq!(Hello::parse(text.as_bytes()), None, "{text}");
        }
    }
}
