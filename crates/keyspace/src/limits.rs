//! The sizes at which collections leave their compact forms.

use crate::stream::Window;

/// The settings of the same names. A change applies to each collection at its next write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    pub hash_max_listpack_entries: usize,
    /// In bytes, for a field and for a value.
    pub hash_max_listpack_value: usize,
    /// A number of items if positive; -1 to -5 stand for 4, 8, 16, 32 and 64 KiB.
    pub list_max_listpack_size: i64,
    /// In bytes: in a large list, an item this long never shares a chunk. Only `DEBUG` sets it.
    pub list_packed_threshold: usize,
    pub set_max_intset_entries: usize,
    pub set_max_listpack_entries: usize,
    /// In bytes.
    pub set_max_listpack_value: usize,
    pub zset_max_listpack_entries: usize,
    /// In bytes.
    pub zset_max_listpack_value: usize,
    /// Zero means no limit.
    pub stream_node_max_bytes: usize,
    /// Zero means no limit.
    pub stream_node_max_entries: usize,
    /// `stream-idmp-duration` and `stream-idmp-maxsize`.
    pub stream_window: Window,
}

#[cfg(test)]
impl Limits {
    /// Limits that a short test crosses.
    pub(crate) fn small(entries: usize) -> Self {
        Self {
            hash_max_listpack_entries: entries,
            list_max_listpack_size: entries as i64,
            set_max_intset_entries: entries,
            set_max_listpack_entries: entries,
            zset_max_listpack_entries: entries,
            ..Self::default()
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            hash_max_listpack_entries: 512,
            hash_max_listpack_value: 64,
            list_max_listpack_size: -2,
            list_packed_threshold: usize::MAX,
            set_max_intset_entries: 512,
            set_max_listpack_entries: 128,
            set_max_listpack_value: 64,
            zset_max_listpack_entries: 128,
            zset_max_listpack_value: 64,
            stream_node_max_bytes: 4096,
            stream_node_max_entries: 100,
            stream_window: Window { duration_secs: 100, max_records: 100 },
        }
    }
}
