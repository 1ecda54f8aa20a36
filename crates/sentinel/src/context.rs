//! What all groups share.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::agenda::Agenda;
use crate::config::Options;
use crate::group::GroupId;
use crate::link::{Access, LinkId, Links, Request};
use crate::names::Names;
use crate::scripts::Scripts;
use crate::storage::{Revision, Storage};
use crate::time::Clock;
use crate::timing::Timing;
use crate::{Address, Effect, Epoch, Host, Level, Process, RunId, Time};

/// Something with an `advance` function. Ready tasks run in this order, so a group sees its
/// links up to date, and one save takes the changes of every group.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Task {
    Link(LinkId),
    Group(GroupId),
    Scripts,
    Storage,
}

/// A task's surroundings: the time, and the way out.
#[derive(Debug)]
pub(crate) struct Env {
    pub clock: Clock,
    pub timing: Timing,
    pub names: Names,
    pub agenda: Agenda<Task>,
    pub effects: VecDeque<Effect>,
    last_serial: u64,
}

impl Env {
    pub fn new(now: Time) -> Self {
        Self {
            clock: Clock::new(now),
            timing: Timing::default(),
            names: Names::default(),
            agenda: Agenda::new(),
            effects: VecDeque::new(),
            last_serial: 0,
        }
    }

    /// A number that was never given out before.
    pub fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    pub fn emit(&mut self, effect: Effect) {
        self.effects.push_back(effect);
    }

    pub fn event(&mut self, level: Level, channel: &'static str, message: String) {
        self.emit(Effect::Event { level, channel, message });
    }

    pub fn log(&mut self, level: Level, text: String) {
        self.emit(Effect::Log { level, text });
    }

    /// Refreshes the address of a name in the background.
    pub fn look_up(&mut self, host: &Host) {
        if let Host::Name(name) = host
            && self.names.start_lookup(name, self.clock.now)
        {
            self.emit(Effect::Resolve { name: name.to_string() });
        }
    }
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
