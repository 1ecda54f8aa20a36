//! The numbers that RDB files are made of.

/// A version of the format that Regent can write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// Redis 6.2: no listpacks but in streams, no functions, and no counters in streams.
    V9 = 9,
    /// Redis 7.0: no listpack sets, and no time of a stream consumer's last activity.
    V10 = 10,
    /// Redis 7.2 and Valkey 7 and 8.
    V11 = 11,
    /// Redis 7.4: field expiry.
    V12 = 12,
    /// Redis 8.8: what streams remember of producers, and entries that consumers have released.
    V14 = 14,
    /// Valkey 9: field expiry, in another layout.
    V80 = 80,
}

/// The newest version that a `REDIS` header or a `DUMP` payload may carry.
pub const NEWEST_READABLE: u16 = 14;
/// The auxiliary field that holds [`Header::lineage`](super::Header::lineage).
pub const LINEAGE_FIELD: &str = "regent-lineage";
/// The same for [`Header::quorum_mark`](super::Header::quorum_mark).
pub(crate) const QUORUM_FIELD: &str = "regent-quorum";
/// The same for [`Header::peer`](super::Header::peer).
pub(crate) const PEER_FIELD: &str = "regent-peer";

/// Valkey 9 left the shared numbering: its header is `VALKEY080`.
pub const VALKEY_9: u16 = 80;

/// Files before this version end without a checksum.
pub(crate) const FIRST_WITH_CHECKSUM: u16 = 5;

/// First bytes of the records that are not keys.
pub(crate) mod opcode {
    /// A slot that Valkey is importing, or what a module of Redis keeps with a key.
    pub const EXTENSION: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const FUNCTION_PRERELEASE: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const EXPIRY_MS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// First bytes of keys, which say how the value is laid out.
pub(crate) mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const MODULE_PRERELEASE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    /// In Valkey's files only. Release candidates of Redis 7.4 gave this number another meaning.
    pub const HASH_VALKEY: u8 = 22;
    pub const HASH_EXPIRING: u8 = 24;
    pub const HASH_LISTPACK_EXPIRING: u8 = 25;
    pub const STREAM_4: u8 = 26;
    pub const STREAM_5: u8 = 27;
    pub const ARRAY: u8 = 28;

    /// What a type that Regent does not have is used for by those that do.
    pub fn describe_unsupported(kind: u8) -> &'static str {
        match kind {
            MODULE_PRERELEASE | MODULE => "a module's value",
            22 | 23 => "a hash with field expiry, from a release candidate of Redis 7.4",
            ARRAY => "an array",
            _ => "unknown",
        }
    }
}

/// How a node of a [`kind::LIST_OF_LISTPACKS`] holds its elements.
pub(crate) mod list_node {
    pub const PLAIN: u64 = 1;
    pub const PACKED: u64 = 2;
}

/// First bytes of lengths, and of the strings that are stored in a special form.
pub(crate) mod prefix {
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INT_8: u8 = 0xC0;
    pub const INT_16: u8 = 0xC1;
    pub const INT_32: u8 = 0xC2;
    pub const LZF: u8 = 0xC3;
}
