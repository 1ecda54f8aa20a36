//! What all groups share.

use std::sync::Arc;

use crate::config::Options;
use crate::env::{Env, Task};
use crate::ids::{GroupId, LinkId};
use crate::link::{Access, Links, Purpose};
use crate::request::Request;
use crate::scripts::Scripts;
use crate::storage::{Revision, Storage};
use crate::{Address, Epoch, RunId, Time, Word};

/// What a Sentinel needs to know of the process that it runs in.
#[derive(Debug, Clone)]
pub struct Process {
    pub port: u16,
    /// `requirepass`.
    pub password: Option<Word>,
    pub log_level: &'static str,
    pub is_executable: fn(&str) -> bool,
}

/// A step of a failover at which `SENTINEL SIMULATE-FAILURE` can end the process.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct CrashPoints {
    pub after_election: bool,
    pub after_promotion: bool,
    /// A point was reached: exit once this revision has been saved.
    pub reached: Option<Revision>,
}

#[derive(Debug)]
pub(crate) struct Context {
    pub env: Env,
    pub id: RunId,
    pub process: Process,
    pub options: Options,
    /// The highest epoch seen in any group.
    pub current_epoch: Epoch,
    /// Set from a long stall until the first fresh reply.
    pub tilted_since: Option<Time>,
    /// Those that its hellos have given lately, newest last.
    pub own_addresses: Vec<Address>,
    pub crash_points: CrashPoints,
    pub links: Links,
    pub storage: Storage,
    pub scripts: Scripts,
    pub rng: fastrand::Rng,
}

impl Context {
    pub fn now(&self) -> Time {
        self.env.clock.now
    }

    /// See [`Clock::reached`].
    pub fn reached(&mut self, moment: Time) -> bool {
        self.env.clock.reached(moment)
    }

    /// The earliest request whose reply can testify to the time since `moment`.
    pub fn fresh_since(&self, moment: Time) -> Time {
        moment.max(self.env.clock.awake_since)
    }

    pub fn save(&mut self) -> Revision {
        self.env.agenda.wake(Task::Storage);
        self.storage.note_change()
    }

    /// Opens a link, or shares one, for a group that must release it in the end.
    pub fn open_link(
        &mut self,
        to: &Address,
        purpose: Purpose,
        access: Arc<Access>,
        user: GroupId,
        down_after_ms: u64,
    ) -> LinkId {
        let link = self.links.open(to, purpose, access, &self.env);
        self.links[link].set_pace(user, down_after_ms, &mut self.env);
        link
    }

    /// Sends `SENTINEL subcommand group`.
    pub fn ask_about(&mut self, link: LinkId, request: Request, subcommand: &str, group: &str) {
        self.send(link, request, &["SENTINEL", subcommand, group].map(str::as_bytes));
    }

    pub fn send(&mut self, link: LinkId, request: Request, args: &[&[u8]]) {
        self.links[link].send(request, args, &mut self.env);
    }

    pub fn run_script(&mut self, argv: Vec<String>) {
        self.scripts.schedule(argv, &mut self.env);
        self.env.agenda.wake(Task::Scripts);
    }

    /// An address as clients, servers and other Sentinels are told it.
    pub fn announced(&self, address: &Address) -> Address {
        if !address.host.is_name() || self.options.announces_hostnames() {
            return address.clone();
        }
        self.env.names.routes(address).first().map_or_else(|| address.clone(), |&to| to.into())
    }

    pub fn note_own_address(&mut self, address: &Address) {
        /// More than a host has interfaces.
        const MAX_OWN_ADDRESSES: usize = 64;
        self.own_addresses.retain(|known| known != address);
        self.own_addresses.push(address.clone());
        if self.own_addresses.len() > MAX_OWN_ADDRESSES {
            self.own_addresses.remove(0);
        }
    }

    /// Sentinels that share `requirepass` need no other setting to talk to each other.
    pub fn sentinel_access(&self) -> Arc<Access> {
        let password = self.options.password.as_ref().or(self.process.password.as_ref());
        Arc::new(Access {
            user: self.options.user.clone().filter(|_| self.options.password.is_some()),
            password: password.cloned(),
            renames: Default::default(),
            sentinel_id: self.id.clone(),
        })
    }
}
