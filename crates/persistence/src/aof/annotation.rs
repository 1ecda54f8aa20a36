//! What the `#` lines of an AOF mean. The peers know only timestamps, and skip the others.

use keyspace::UnixMs;
use resp_codec::parse_u64;

use crate::ReplPosition;
use crate::dialect::Peer;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Annotation {
    /// The Unix time, in seconds, of the commands that follow.
    Timestamp(u64),
    /// Where the data stood in replication. It holds only if no command follows it.
    Position(ReplPosition),
    /// The RDB version in use, in a base that has no RDB header to say so.
    RdbVersion(u16),
    /// In the same place: the peer that the data came from.
    Peer(Peer),
    /// With `durability quorum`, what the commands so far stand for, in replication's own words.
    Quorum(String),
    /// Where the data so far came from, in replication's own words.
    Lineage(String),
    /// The newest history of the last such note has come to this offset. One ends each batch of
    /// writes, so it is short.
    Offset(u64),
    /// The commands that follow are Regent's own, though they begin as another program's would.
    Continued,
    /// With `keep-history`, when the primary ran the commands that follow.
    Time(UnixMs),
    /// With that and `durability quorum`: the commands before this time are committed.
    Committed(UnixMs),
    Event(Event, UnixMs),
}

/// What has happened to a server that keeps history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Restart,
    /// Another server has become the primary.
    Failover,
    /// A primary's snapshot has replaced the data.
    FullSync,
    /// Some writes since the last time are missing, or have no time.
    Gap,
}

impl Event {
    const ALL: [Self; 4] = [Self::Restart, Self::Failover, Self::FullSync, Self::Gap];

    fn word(self) -> &'static str {
        match self {
            Self::Restart => "restart",
            Self::Failover => "failover",
            Self::FullSync => "sync",
            Self::Gap => "gap",
        }
    }
}

impl Annotation {
    /// Reads a [`Note`](super::Note)'s text. Anything unknown is a mere comment.
    pub fn parse(text: &[u8]) -> Option<Self> {
        if let Some(mark) = text.strip_prefix(b"QUORUM:") {
            return String::from_utf8(mark.to_vec()).ok().map(Self::Quorum);
        }
        if let Some(offset) = text.strip_prefix(b"@") {
            return parse_u64(offset).map(Self::Offset);
        }
        if let Some(lineage) = text.strip_prefix(b"LINEAGE:") {
            return String::from_utf8(lineage.to_vec()).ok().map(Self::Lineage);
        }
        let time = |text| parse_u64(text)?.try_into().ok().map(UnixMs);
        match text.split(|&byte| byte == b':').collect::<Vec<_>>()[..] {
            [b"TS", seconds] => parse_u64(seconds).map(Self::Timestamp),
            [b"REPL", id, offset, db] => ReplPosition::parse(id, offset, db).map(Self::Position),
            [b"TIME", ms] => time(ms).map(Self::Time),
            [b"COMMIT", ms] => time(ms).map(Self::Committed),
            [b"EVENT", word, ms] => {
                let event = Event::ALL.into_iter().find(|it| it.word().as_bytes() == word)?;
                Some(Self::Event(event, time(ms)?))
            }
            [b"MORE"] => Some(Self::Continued),
            [b"PEER", name] => Peer::parse(name).map(Self::Peer),
            [b"RDB", version] => parse_u64(version)?.try_into().ok().map(Self::RdbVersion),
            _ => None,
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let line = match self {
            Self::Timestamp(seconds) => format!("#TS:{seconds}\r\n"),
            Self::Position(at) => format!("#REPL:{}:{}:{}\r\n", at.id, at.offset, at.stream_db),
            Self::Quorum(mark) => format!("#QUORUM:{mark}\r\n"),
            Self::Lineage(lineage) => format!("#LINEAGE:{lineage}\r\n"),
            Self::Offset(offset) => format!("#@{offset}\r\n"),
            Self::Continued => "#MORE\r\n".to_owned(),
            Self::Time(time) => format!("#TIME:{}\r\n", time.0),
            Self::Committed(time) => format!("#COMMIT:{}\r\n", time.0),
            Self::Event(event, time) => format!("#EVENT:{}:{}\r\n", event.word(), time.0),
            Self::Peer(peer) => format!("#PEER:{}\r\n", peer.name()),
            Self::RdbVersion(version) => format!("#RDB:{version}\r\n"),
        };
        out.extend_from_slice(line.as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn annotations_read_back() {
        let position = ReplPosition { id: "f".repeat(40), offset: 77, stream_db: 9 };
        for annotation in [
            Annotation::Timestamp(5),
            Annotation::Position(position),
            Annotation::RdbVersion(10),
            Annotation::Peer(Peer::Valkey9),
            Annotation::Lineage("own=".into()),
            Annotation::Offset(7),
            Annotation::Continued,
            Annotation::Time(UnixMs(5)),
            Annotation::Committed(UnixMs(0)),
            Annotation::Event(Event::FullSync, UnixMs(6)),
        ] {
            let mut line = Vec::new();
            annotation.write(&mut line);
            assert_eq!(Annotation::parse(line[1..].trim_ascii_end()), Some(annotation));
        }
        assert_eq!(Annotation::parse(b"REPL:short:1:0"), None);
    }
}
