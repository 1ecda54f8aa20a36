//! What a Sentinel tells the HTTP port of its own process.

use wire::InfoWriter;

use crate::{Address, Sentinel, Time, Word};

/// A user, unless it is the default one, and its password.
pub type Login = (Option<Word>, Word);

impl Sentinel {
    /// Says what the wall clock shows. It serves only to date the history of failovers.
    pub fn set_wall_clock(&mut self, now: Time, unix_ms: u64) {
        self.cx.env.clock.unix_ms_at_origin = unix_ms.saturating_sub(now.0);
    }

    /// Lines like those of `INFO`, one for each group.
    pub fn figures(&self) -> String {
        let mut lines = InfoWriter::default();
        for (index, group) in self.groups.values().enumerate() {
            lines.add(format_args!("sentinel_group{index}"), group.figures(&self.cx));
        }
        lines.finish()
    }

    /// Where the other Sentinels were last told to find this one.
    pub fn own_address(&self) -> Option<&Address> {
        self.cx.own_addresses.last()
    }

    /// The nodes to which this Sentinel sends a password.
    pub fn logins(&self) -> impl Iterator<Item = (Address, Login)> {
        let accesses = self.groups.values().flat_map(|group| group.accesses(&self.cx));
        accesses
            .filter_map(|(at, access)| Some((at, (access.user.clone(), access.password.clone()?))))
    }

    /// The login that it knows for its own port.
    pub fn own_login(&self) -> Option<Login> {
        let access = self.cx.sentinel_access();
        match &self.cx.process.password {
            Some(password) if access.user.is_none() => Some((None, password.clone())),
            _ => Some((access.user.clone(), access.password.clone()?)),
        }
    }
}
