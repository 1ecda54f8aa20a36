//! Everything that a data command may use.

use fastrand::Rng;
use keyspace::Limits;
use persistence::dump;
use resp_codec::ReplyBuf;

use crate::{Block, Db, Effects};

/// The parts are separate fields, so that a handler can hold a value while it writes the reply.
#[derive(Debug)]
pub struct Ctx<'a> {
    pub db: Db<'a>,
    pub reply: &'a mut ReplyBuf,
    pub effects: Effects<'a>,
    pub settings: &'a Settings,
    pub rng: &'a mut Rng,
    pub caller: Caller,
    /// Set in place of a reply, and only if the caller may block.
    pub block: Option<Box<Block>>,
}

/// What a command may need to know about who runs it.
#[derive(Debug, Clone, Copy)]
pub struct Caller {
    /// False in transactions and scripts, where a blocking command answers at once.
    pub may_block: bool,
    /// The request comes from a primary or from the AOF, so limits on clients do not apply.
    pub is_replayed: bool,
    pub is_script: bool,

    /// The user may read every key, and so keys that the request does not name.
    pub reads_all_keys: bool,
}

/// The settings that data commands depend on.
#[derive(Debug, Clone)]
pub struct Settings {
    pub limits: Limits,
    /// `proto-max-bulk-len`, which also bounds how far a command may grow a string.
    pub max_string_len: usize,
    pub hll_sparse_max_bytes: usize,
    /// `lazyfree-lazy-user-flush`.
    pub flush_in_background: bool,
    /// `lazyfree-lazy-expire`: a key that is given a past expiry replicates as `UNLINK`, not `DEL`.
    pub unlink_expired: bool,
    /// `lazyfree-lazy-server-del`: the same for a key that `RESTORE` replaces with an expired one.
    pub unlink_replaced: bool,
    pub dump_format: dump::Format,
}

impl Ctx<'_> {
    /// How long a command may make a string. A primary or an earlier run may have had a higher
    /// setting, but an offset that it merely names must not take all the memory.
    pub fn max_string_len(&self) -> usize {
        let floor = if self.caller.is_replayed { keyspace::MAX_ELEMENT_LEN } else { 0 };
        self.settings.max_string_len.max(floor)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            limits: Limits::default(),
            max_string_len: 512 << 20,
            hll_sparse_max_bytes: 3000,
            flush_in_background: false,
            unlink_expired: false,
            unlink_replaced: false,
            dump_format: dump::Format::default(),
        }
    }
}
