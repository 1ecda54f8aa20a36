//! Everything that a data command may use.

use fastrand::Rng;
use keyspace::{Limits, UnixMs, ValueRef};
use persistence::dialect::{Dialect, Features, Use};
use persistence::dump;
use resp_codec::ReplyBuf;

use crate::{Block, Db, Effect, Effects, Result};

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
    /// Present if `reply` is empty, and nothing could hold this command's reply back.
    pub outlet: Option<&'a mut dyn Outlet>,
}

/// The client's connection, to which a large value can go from where it is stored.
pub trait Outlet: std::fmt::Debug {
    /// Returns how many bytes it has taken, which may be none.
    fn send(&mut self, parts: [&[u8]; 3]) -> usize;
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
    /// `lazyfree-lazy-server-del`: the same for a key that `RESTORE` replaces with an expired one, and
    /// for a set that `SPOP` takes whole.
    pub unlink_replaced: bool,
    /// For data that every version holds.
    pub dump_format: dump::Format,
    pub dialect: Dialect,
    /// What clients may not use now, since the dialect or some replica has no words for it.
    pub withheld: Features,
    /// Goes into each cursor, so that a server with another order of keys knows it for foreign. 0 is none.
    pub cursor_tag: u8,
}

impl Ctx<'_> {
    /// How long a command may make a string. A primary or an earlier run may have had a higher
    /// setting, but an offset that it merely names must not take all the memory.
    pub fn max_string_len(&self) -> usize {
        let floor = if self.caller.is_replayed { keyspace::MAX_ELEMENT_LEN } else { 0 };
        self.settings.max_string_len.max(floor)
    }

    /// Must come before a write that gives a key this feature. A primary has already decided.
    pub fn require(&self, feature: Features, key: &[u8]) -> Result {
        if !self.caller.is_replayed {
            self.settings.check(feature, Some(key))?;
        }
        self.effects.record(Effect::Used(feature), &[]);
        Ok(())
    }
}

impl Settings {
    /// Refuses a feature that is withheld, and says how to have it.
    pub fn check(&self, feature: Features, key: Option<&[u8]>) -> Result {
        if !self.withheld.intersects(feature) {
            return Ok(());
        }
        let found = Use { feature, key: key.map(<[u8]>::to_vec) };
        Err(match self.dialect {
            Dialect::Exactly(version) if !version.features().contains(feature) => {
                format!("ERR rdb-version {} cannot hold {found}. Set it to auto", version as u16)
            }
            _ => format!(
                "ERR A member of this group is too old for {found}. Upgrade it, or set rdb-version \
                 to what it reads"
            ),
        }
        .into())
    }

    /// A value as `DUMP` gives it.
    pub fn dump(&self, key: &[u8], value: ValueRef<'_>, now: UnixMs) -> Result<Vec<u8>> {
        let version = self.dialect.version_for(Features::of(value, now));
        version.check(key, value, now).map_err(|misfit| format!("ERR {misfit}"))?;
        Ok(dump::dump_at(value, dump::Format { version, ..self.dump_format }, now))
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
            dialect: Dialect::default(),
            withheld: Features::empty(),
            cursor_tag: 0,
        }
    }
}
