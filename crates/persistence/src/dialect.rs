//! Which format to write, so that the peer that the data came from can read it again.
//!
//! The two families share RDB 11. What came after it, each lays out in its own way, and each refuses
//! the other's files.

use std::fmt;

use keyspace::{Keyspace, UnixMs, ValueRef};

use crate::rdb::Version;
use crate::rdb::error::show_key;

bitflags::bitflags! {
    /// What data may have that some format, and some peer, has no words for.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u8 {
        const FUNCTIONS = 1 << 0;
        const FIELD_EXPIRY = 1 << 1;
        /// See [`keyspace::Stream::is_extended`].
        const EXTENDED_STREAMS = 1 << 2;
        /// No data has this. It is the shorter way to replicate a field with its expiry.
        const HSETEX = 1 << 3;
    }
}

/// The peers, as far as they differ in what they read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    /// And older.
    Redis62,
    Redis70,
    /// And Redict.
    Redis72,
    /// Up to 8.6.
    Redis74,
    Redis88,
    /// And 7.2.
    Valkey8,
    Valkey9,
}

/// How the version of each file and payload is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Exactly(Version),
    /// The oldest that holds the data, in the family of the peer that the data came from.
    Following(Option<Peer>),
}

/// One place in which the data has a feature.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Use {
    pub feature: Features,
    /// `None` for functions.
    pub key: Option<Vec<u8>>,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("RDB version {} cannot hold {found}", *version as u16)]
pub struct Misfit {
    pub version: Version,
    pub found: Use,
}

/// Redis takes no later expiry for a field, in a command or in a file. It is in the year 4199.
pub const LATEST_FOR_REDIS: UnixMs = UnixMs((1 << 46) - 1);

const PEERS: [(Peer, &str); 7] = [
    (Peer::Redis62, "redis-6.2"),
    (Peer::Redis70, "redis-7.0"),
    (Peer::Redis72, "redis-7.2"),
    (Peer::Redis74, "redis-7.4"),
    (Peer::Redis88, "redis-8.8"),
    (Peer::Valkey8, "valkey-8"),
    (Peer::Valkey9, "valkey-9"),
];

impl Features {
    #[inline]
    pub fn of(value: ValueRef<'_>, now: UnixMs) -> Self {
        match value {
            ValueRef::Hash(hash) if hash.has_expiries() => Self::FIELD_EXPIRY,
            ValueRef::Stream(stream) if stream.is_extended(now) => Self::EXTENDED_STREAMS,
            _ => Self::empty(),
        }
    }

    /// For one feature.
    pub fn describe(self) -> &'static str {
        match self {
            Self::FUNCTIONS => "functions",
            Self::FIELD_EXPIRY => "field expiry",
            Self::HSETEX => "HSETEX",
            _ => "Redis 8's stream state",
        }
    }
}

impl Version {
    /// What its files hold, and the peers that write them understand in a stream.
    pub fn features(self) -> Features {
        match self {
            Self::V9 => Features::empty(),
            Self::V10 | Self::V11 => Features::FUNCTIONS,
            Self::V12 => Features::FUNCTIONS | Features::FIELD_EXPIRY,
            Self::V80 => Features::FUNCTIONS | Features::FIELD_EXPIRY | Features::HSETEX,
            Self::V14 => Features::all(),
        }
    }

    /// Fails if it cannot hold this value.
    #[inline]
    pub fn check(self, key: &[u8], value: ValueRef<'_>, now: UnixMs) -> Result<(), Misfit> {
        let feature = Features::of(value, now);
        if self.features().contains(feature) {
            return Ok(());
        }
        Err(Misfit { version: self, found: Use { feature, key: Some(key.to_vec()) } })
    }
}

impl Peer {
    /// From the version that a peer gives for itself, such as `8.0.1`.
    pub fn of_release(is_valkey: bool, version: &str) -> Option<Self> {
        let mut numbers = version.split('.').map(str::parse::<u32>);
        let release = (numbers.next()?.ok()?, numbers.next()?.ok()?);
        Some(match (is_valkey, release) {
            (true, (9.., _)) => Self::Valkey9,
            (true, _) => Self::Valkey8,
            (false, (..7, _)) => Self::Redis62,
            (false, (7, 0..2)) => Self::Redis70,
            (false, (7, 2..4)) => Self::Redis72,
            (false, (7, _) | (8, ..8)) => Self::Redis74,
            (false, _) => Self::Redis88,
        })
    }

    /// What a file's version alone says of who wrote it.
    pub fn of_format(version: u16) -> Option<Self> {
        match version {
            ..=9 => Some(Self::Redis62),
            10 => Some(Self::Redis70),
            11 => None,
            12 | 13 => Some(Self::Redis74),
            14 => Some(Self::Redis88),
            _ => Some(Self::Valkey9),
        }
    }

    /// The inverse of [`Peer::name`].
    pub fn parse(name: &[u8]) -> Option<Self> {
        PEERS.into_iter().find(|(_, known)| known.as_bytes() == name).map(|(peer, _)| peer)
    }

    /// One word, for files and `INFO`.
    pub fn name(self) -> &'static str {
        PEERS.into_iter().find(|&(peer, _)| peer == self).expect("every peer is listed").1
    }

    pub fn is_valkey(self) -> bool {
        matches!(self, Self::Valkey8 | Self::Valkey9)
    }

    /// The newest version that Regent can write for it.
    pub fn newest(self) -> Version {
        match self {
            Self::Redis62 => Version::V9,
            Self::Redis70 => Version::V10,
            Self::Redis72 | Self::Valkey8 => Version::V11,
            Self::Redis74 => Version::V12,
            Self::Redis88 => Version::V14,
            Self::Valkey9 => Version::V80,
        }
    }

    pub fn reads(self, version: Version) -> bool {
        let is_shared = version <= Version::V11;
        version <= self.newest() && (is_shared || self.is_valkey() == (version == Version::V80))
    }
}

impl Dialect {
    /// A version that was asked for stays as it is, even if it lacks some of the features.
    pub fn version_for(self, features: Features) -> Version {
        let peer = match self {
            Self::Exactly(version) => return version,
            Self::Following(peer) => peer,
        };
        let oldest = peer.map_or(Version::V11, |peer| peer.newest().min(Version::V11));
        let next = if peer.is_some_and(Peer::is_valkey) { Version::V80 } else { Version::V12 };
        let mut candidates = [oldest, oldest.max(Version::V10), next].into_iter();
        candidates.find(|version| version.features().contains(features)).unwrap_or(Version::V14)
    }

    /// Like [`Self::version_for`], for data that is there already and must be saved. A primary or a
    /// file may have brought in what the version that was asked for cannot hold.
    pub fn version_holding(self, features: Features) -> Version {
        let version = self.version_for(features);
        if version.features().contains(features) {
            return version;
        }
        Self::Following(self.peer()).version_for(features)
    }

    /// The version for data that every format holds.
    pub fn plain_version(self) -> Version {
        self.version_for(Features::empty())
    }

    /// What the stream of writes may not use, whichever replicas there are.
    pub fn withheld(self) -> Features {
        match self {
            Self::Exactly(version) => !version.features(),
            Self::Following(Some(peer)) if !peer.is_valkey() => {
                Features::HSETEX - peer.newest().features()
            }
            Self::Following(_) => Features::empty(),
        }
    }

    /// The peer that files are meant for, if one is known.
    pub fn peer(self) -> Option<Peer> {
        match self {
            Self::Exactly(version) => Peer::of_format(version as u16),
            Self::Following(peer) => peer,
        }
    }
}

impl Default for Dialect {
    fn default() -> Self {
        Self::Following(None)
    }
}

impl Use {
    /// One for each feature that the data has.
    pub fn find_all(keyspace: &Keyspace, has_functions: bool, now: UnixMs) -> Vec<Self> {
        let databases = || keyspace.databases().iter();
        let hash = databases().find_map(|database| database.expiring_hashes().next());
        let mut streams = databases().flat_map(|database| database.extended_streams());
        let stream = streams.find(|entry| !Features::of(entry.value(), now).is_empty());
        let keys = [hash, stream].into_iter().flatten().map(|entry| Self {
            feature: Features::of(entry.value(), now),
            key: Some(entry.key().to_vec()),
        });
        keys.chain(has_functions.then_some(Self { feature: Features::FUNCTIONS, key: None }))
            .collect()
    }

    pub fn features(uses: &[Self]) -> Features {
        uses.iter().map(|found| found.feature).collect()
    }
}

impl fmt::Display for Use {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.feature.describe())?;
        self.key.iter().try_for_each(|key| write!(f, " (key {})", show_key(key)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_version_is_the_oldest_of_the_peers_family_that_holds_the_data() {
        let versions = |peer| {
            let needs = [0, 1, 2, 3, 4].map(Features::from_bits_retain);
            needs.map(|features| Dialect::Following(peer).version_for(features) as u16)
        };
        assert_eq!(versions(None), [11, 11, 12, 12, 14]);
        assert_eq!(versions(Some(Peer::Redis62)), [9, 10, 12, 12, 14]);
        assert_eq!(versions(Some(Peer::Redis70)), [10, 10, 12, 12, 14]);
        assert_eq!(versions(Some(Peer::Redis88)), [11, 11, 12, 12, 14]);
        assert_eq!(versions(Some(Peer::Valkey8)), [11, 11, 80, 80, 14]);
    }

    #[test]
    fn each_family_reads_the_shared_versions_and_its_own() {
        let all =
            [Version::V9, Version::V10, Version::V11, Version::V12, Version::V14, Version::V80];
        let read =
            |peer: Peer| all.into_iter().filter(move |&it| peer.reads(it)).map(|it| it as u16);
        assert!(read(Peer::Redis70).eq([9, 10]));
        assert!(read(Peer::Redis88).eq([9, 10, 11, 12, 14]));
        assert!(read(Peer::Valkey9).eq([9, 10, 11, 80]));
    }

    #[test]
    fn a_release_is_placed_by_what_it_reads() {
        let names = ["6.2.6", "7.0.15", "7.3.6", "7.4.7", "8.6.2", "8.8.0", "255.255.255"]
            .map(|version| Peer::of_release(false, version).unwrap().name());
        assert_eq!(
            names.map(|name| &name["redis-".len()..]),
            ["6.2", "7.0", "7.2", "7.4", "7.4", "8.8", "8.8"]
        );
        assert_eq!(Peer::of_release(true, "9.1.0"), Some(Peer::Valkey9));
        assert_eq!(Peer::of_release(true, "unstable"), None);
    }
}
