//! The place in a replication history that a stored copy of the data stands for.

/// Lets a restarted server go on with a partial resynchronisation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplPosition {
    /// Forty hexadecimal digits.
    pub id: String,
    pub offset: u64,
    /// The database that the replication stream had selected.
    pub stream_db: usize,
}

impl ReplPosition {
    /// `None` if a part is not well formed, which costs no more than a full resynchronisation.
    pub(crate) fn parse(id: &[u8], offset: &[u8], stream_db: &[u8]) -> Option<Self> {
        if id.len() != 40 || !id.iter().all(u8::is_ascii_hexdigit) {
            return None;
        }
        Some(Self {
            id: String::from_utf8(id.to_vec()).ok()?,
            offset: resp_codec::parse_i64(offset)?.try_into().ok()?,
            stream_db: resp_codec::parse_i64(stream_db)?.try_into().ok()?,
        })
    }
}
