//! The state machine as its caller sees it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};

use resp_codec::Frame;
use wire::{Hello, InfoWriter};

use crate::config::RemovedGroup;
use crate::context::{Context, Process};
use crate::env::{Env, Task};
use crate::group::Group;
use crate::ids::{GroupId, LinkId};
use crate::link::Delivery;
use crate::names::Resolution;
use crate::storage::Revision;
use crate::{
    Answer, Config, ConnectionId, Effect, Epoch, GroupConfig, Host, Level, RunId, ScriptExit,
    ScriptId, Seating, Ticket, Time,
};

/// One Sentinel.
///
/// Report what happens through the `handle_*` methods, each with the time, which must never go
/// back. Once everything that has arrived is reported, call [`Sentinel::advance`] and carry out
/// each [`Sentinel::poll_effect`]. Do the same when [`Sentinel::poll_timeout`] comes.
#[derive(Debug)]
pub struct Sentinel {
    pub(crate) cx: Context,
    pub(crate) groups: BTreeMap<GroupId, Group>,
    pub(crate) ids_by_name: BTreeMap<String, GroupId>,
    pub(crate) removed: Vec<RemovedGroup>,
    deferred: VecDeque<Deferred>,
}

/// An answer that waits for a save.
#[derive(Debug)]
struct Deferred {
    revision: Revision,
    ticket: Ticket,
    success: Answer,
    failure: Answer,
}

/// Waking this much too late is a stall of the process, not the noise of a busy machine.
const MAX_LATENESS_MS: u64 = 250;
/// Names that strangers' hellos bring are dropped once this many have piled up.
const MAX_UNCHECKED_NAMES: usize = 10_000;

impl Sentinel {
    /// The first effect is a save, since the ID may be new.
    pub fn new(now: Time, config: Config, process: Process, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut cx = Context {
            env: Env::new(now),
            id: config.id.unwrap_or_else(|| RunId::random(&mut rng)),
            process,
            options: config.options,
            current_epoch: config.current_epoch,
            tilted_since: None,
            own_addresses: Vec::new(),
            crash_points: Default::default(),
            links: Default::default(),
            storage: Default::default(),
            scripts: Default::default(),
            rng,
        };
        cx.save();
        cx.env.log(Level::Notice, format!("Sentinel ID is {}", cx.id));
        let mut sentinel = Self {
            cx,
            groups: BTreeMap::new(),
            ids_by_name: BTreeMap::new(),
            removed: config.removed,
            deferred: VecDeque::new(),
        };
        config.groups.into_iter().for_each(|group| sentinel.add_group(group));
        sentinel
    }

    /// What would be saved now.
    pub fn config(&self) -> Config {
        Config {
            id: Some(self.cx.id.clone()),
            current_epoch: self.cx.current_epoch,
            groups: self.groups.values().map(Group::config).collect(),
            removed: self.removed.clone(),
            options: self.cx.options.clone(),
        }
    }

    pub fn group_names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.groups.values().map(|group| group.name.as_str())
    }

    /// The lines of `INFO sentinel`.
    pub fn info(&self) -> String {
        let cx = &self.cx;
        let tilted_secs =
            cx.tilted_since.map_or(-1, |since| (cx.now().ms_since(since) / 1000) as i64);
        let crash_flags = u8::from(cx.crash_points.after_election)
            | u8::from(cx.crash_points.after_promotion) << 1;
        let never_led = self.groups.values().filter(|group| !group.options.can_failover());
        let never_led: Vec<_> = never_led.map(|group| group.name.as_str()).collect();
        let mut lines = InfoWriter::default();
        lines.add("sentinel_masters", self.groups.len());
        lines.add("sentinel_tilt", u8::from(cx.tilted_since.is_some()));
        lines.add("sentinel_tilt_since_seconds", tilted_secs);
        lines.add("sentinel_running_scripts", cx.scripts.running());
        lines.add("sentinel_scripts_queue_length", cx.scripts.queued());
        lines.add("sentinel_simulate_failure_flags", crash_flags);
        lines.add("sentinel_last_save_status", if cx.storage.is_failing() { "err" } else { "ok" });
        lines.add("sentinel_never_leads", never_led.join(","));
        for (index, group) in self.groups.values().enumerate() {
            lines.add(format_args!("master{index}"), group.summary(cx));
        }
        lines.finish()
    }

    pub fn has_unsaved_changes(&self) -> bool {
        self.cx.storage.has_unsaved_changes()
    }

    /// Makes this a member's own Sentinel. Call it again whenever the seating changes.
    pub fn seat(&mut self, now: Time, seating: &Seating) {
        self.set_time(now);
        self.cx.env.is_seated = true;
        self.groups.values_mut().for_each(|group| group.seat(seating, &mut self.cx));
    }

    pub fn handle_connected(&mut self, now: Time, connection: ConnectionId, local_ip: IpAddr) {
        self.set_time(now);
        if let Some(link) = self.cx.links.served_by(connection) {
            link.handle_connected(local_ip, &mut self.cx.env);
        }
    }

    pub fn handle_disconnected(&mut self, now: Time, connection: ConnectionId) {
        self.set_time(now);
        if let Some(link) = self.cx.links.served_by(connection) {
            link.handle_disconnected(&mut self.cx.env);
        }
    }

    /// Like [`Sentinel::handle_disconnected`], where the host has answered that nothing listens.
    pub fn handle_refused(&mut self, now: Time, connection: ConnectionId) {
        self.set_time(now);
        if let Some(link) = self.cx.links.served_by(connection) {
            link.handle_refused(&mut self.cx.env);
        }
    }

    /// Like [`Sentinel::handle_disconnected`], where the other end lacks the group's secret.
    pub fn handle_wrong_secret(&mut self, now: Time, connection: ConnectionId) {
        self.set_time(now);
        if let Some(link) = self.cx.links.served_by(connection) {
            link.handle_wrong_secret(&mut self.cx.env);
        }
    }

    pub fn handle_frame(&mut self, now: Time, connection: ConnectionId, frame: &Frame) {
        self.set_time(now);
        let Some(link) = self.cx.links.served_by(connection) else { return };
        match link.handle_frame(frame, &mut self.cx.env) {
            Some(Delivery::Reply { group, query, asked_at }) => {
                if let Some(group) = self.groups.get_mut(&group) {
                    group.handle_reply(query, asked_at, frame, &mut self.cx);
                }
            }
            Some(Delivery::Message(link)) => {
                if let Some([_, _, Frame::Bulk(message)]) = frame.as_array() {
                    self.take_hello(message, Some(link));
                }
            }
            Some(Delivery::Pong { asked_at }) if asked_at >= self.cx.env.clock.awake_since => {
                self.leave_tilt()
            }
            _ => {}
        }
    }

    /// Takes a hello that came straight from its sender.
    pub fn handle_hello(&mut self, now: Time, message: &[u8]) {
        self.set_time(now);
        self.take_hello(message, None);
    }

    /// `via` is the subscription that it came over.
    fn take_hello(&mut self, message: &[u8], via: Option<LinkId>) {
        let Some(hello) = Hello::parse(message) else { return };
        let group = self.ids_by_name.get(hello.group).and_then(|id| self.groups.get_mut(id));
        let Some(group) = group else { return };
        if hello.sender_id == self.cx.id {
            group.handle_own_hello(&hello, via, &mut self.cx);
        } else if via.is_none_or(|link| group.trusts_channel(link, &self.cx)) {
            group.handle_hello(&hello, via.is_none(), &mut self.cx);
        }
    }

    #[deprecated = "use `handle_addresses`, which keeps IPv6 scopes"]
    pub fn handle_resolved(&mut self, now: Time, name: &str, outcome: Result<Vec<IpAddr>, String>) {
        let outcome = outcome.map(|found| found.into_iter().map(|ip| (ip, 0).into()).collect());
        self.handle_addresses(now, name, outcome);
    }

    /// The addresses come in the order that the system prefers, with port 0.
    pub fn handle_addresses(
        &mut self,
        now: Time,
        name: &str,
        outcome: Result<Vec<SocketAddr>, String>,
    ) {
        self.set_time(now);
        let Context { env, links, .. } = &mut self.cx;
        match env.names.finish_lookup(name, outcome.clone().unwrap_or_default()) {
            Resolution::Unchanged => {}
            Resolution::StartedFailing => {
                let cause = outcome.err().unwrap_or_default();
                env.log(Level::Warning, format!("Failed to resolve hostname '{name}': {cause}"));
            }
            Resolution::Moved => {
                let host = Host::Name(name.into());
                links
                    .iter_mut()
                    .filter(|link| link.address.host == host)
                    .for_each(|link| link.handle_moved(env));
            }
        }
        if env.names.len() > MAX_UNCHECKED_NAMES {
            let used: BTreeSet<_> =
                self.groups.values().flat_map(Group::addresses).map(|it| &it.host).collect();
            env.names.retain(|host| used.contains(host));
        }
    }

    pub fn handle_saved(&mut self, now: Time, outcome: Result<(), String>) {
        self.set_time(now);
        let cx = &mut self.cx;
        match (&outcome, cx.storage.is_failing()) {
            (Err(cause), false) => {
                let text = format!(
                    "Sentinel was not able to save the new configuration on disk, and casts no vote until it can: {cause}"
                );
                cx.env.log(Level::Warning, text);
            }
            (Ok(()), true) => {
                cx.env.log(Level::Notice, "Sentinel can save its configuration again".into())
            }
            _ => {}
        }
        cx.storage.finish_save(outcome.is_ok(), now);
        let mut waiting = VecDeque::new();
        for deferred in self.deferred.drain(..) {
            if cx.storage.was_attempted(deferred.revision) {
                let answer = if outcome.is_ok() { deferred.success } else { deferred.failure };
                cx.env.emit(Effect::Reply { ticket: deferred.ticket, answer });
            } else {
                waiting.push_back(deferred);
            }
        }
        self.deferred = waiting;
        if cx.crash_points.reached.is_some_and(|revision| cx.storage.was_attempted(revision)) {
            cx.env.emit(Effect::Crash);
        }
        cx.env.agenda.wake(Task::Storage);
        self.groups.values().filter(|group| group.is_in_trouble()).for_each(|group| group.wake(cx));
    }

    pub fn handle_script_started(&mut self, script: ScriptId, pid: u32) {
        self.cx.scripts.handle_started(script, pid);
    }

    pub fn handle_script_exit(&mut self, now: Time, script: ScriptId, exit: ScriptExit) {
        self.set_time(now);
        self.cx.scripts.handle_exit(script, exit, &mut self.cx.env);
        self.cx.env.agenda.wake(Task::Scripts);
    }

    /// Does whatever is due.
    pub fn advance(&mut self, now: Time) {
        self.set_time(now);
        while let Some(task) = self.cx.env.agenda.pop(now) {
            self.cx.env.clock.take_wake_time();
            self.run(task);
            let wake_at = self.cx.env.clock.take_wake_time();
            self.cx.env.agenda.wake_at(task, wake_at);
        }
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.cx.env.effects.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let agenda = &self.cx.env.agenda;
        if agenda.has_ready() {
            Some(self.cx.now())
        } else {
            Some(agenda.next_wake_time()).filter(|&at| at != Time::NEVER)
        }
    }

    pub(crate) fn add_group(&mut self, mut config: GroupConfig) {
        if let Some(index) = self.removed.iter().position(|it| it.name == config.name) {
            let removed = self.removed.remove(index);
            // Otherwise a peer has run on the file since, and has kept the comments unread.
            if config.replicas.is_empty() && config.config_epoch == Epoch::default() {
                config.inherit(removed);
            }
        }
        let id = GroupId(self.cx.env.next_serial());
        self.ids_by_name.insert(config.name.clone(), id);
        self.groups.insert(id, Group::new(id, config, &mut self.cx));
    }

    /// Holds an answer back until `revision` has been saved, or has failed to be.
    pub(crate) fn defer(&mut self, revision: Revision, success: Answer, failure: Answer) -> Ticket {
        let ticket = Ticket(self.cx.env.next_serial());
        self.deferred.push_back(Deferred { revision, ticket, success, failure });
        ticket
    }

    /// Time in which this process did not run is not held against anyone.
    pub(crate) fn set_time(&mut self, now: Time) {
        let Context { env, links, tilted_since, .. } = &mut self.cx;
        let late_ms = now.ms_since(env.agenda.next_wake_time().max(env.clock.now));
        env.clock.now = now;
        if late_ms <= MAX_LATENESS_MS {
            return;
        }
        env.clock.awake_since = now;
        links.iter_mut().for_each(|link| link.health.excuse(late_ms, now));
        links.ids().for_each(|link| env.agenda.wake(Task::Link(link)));
        if late_ms > env.timing.tilt_trigger_ms && tilted_since.replace(now).is_none() {
            env.event(Level::Warning, "+tilt", "#tilt mode entered".into());
            let text = format!(
                "This process was stalled for {late_ms} ms, and will act once it has fresh replies"
            );
            env.log(Level::Warning, text);
        }
    }

    fn leave_tilt(&mut self) {
        if self.cx.tilted_since.take().is_some() {
            self.cx.env.event(Level::Warning, "-tilt", "#tilt mode exited".into());
            self.groups.values().for_each(|group| group.wake(&mut self.cx));
        }
    }

    fn run(&mut self, task: Task) {
        let cx = &mut self.cx;
        if cx.tilted_since.is_some_and(|since| cx.now() >= since + cx.env.timing.tilt_ms) {
            self.leave_tilt();
        }
        let cx = &mut self.cx;
        match task {
            Task::Link(id) => {
                if let Some(link) = cx.links.get_mut(id) {
                    link.advance(&mut cx.env);
                }
            }
            Task::Group(id) => {
                if let Some(group) = self.groups.get_mut(&id) {
                    group.advance(cx);
                }
            }
            Task::Scripts => cx.scripts.advance(&mut cx.env),
            Task::Storage => {
                if cx.storage.start_save(&mut cx.env.clock) {
                    let config = Box::new(self.config());
                    self.cx.env.emit(Effect::Save(config));
                }
            }
        }
    }
}
