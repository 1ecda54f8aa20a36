//! A link keeps one connection to a node: it resolves, dials, authenticates, pings, and matches
//! replies to requests.

mod health;
mod pool;
mod refusal;

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use resp_codec::{Frame, encode_request};

use crate::config::{Renames, Word};
use crate::env::{Env, Task};
use crate::ids::{GroupId, LinkId};
use crate::request::{Query, Request};
use crate::{Address, CALLING_CARD, ConnectionId, Effect, HELLO_CHANNEL, Level, RunId, Time};
pub(crate) use health::Health;
pub(crate) use pool::Links;
pub(crate) use refusal::{Reason, Refusal};

/// Short enough to demote a returning primary well within a second.
const REDIAL_MS: u64 = 250;
/// A connection that worked is redialled at once, unless it was this short-lived.
const MIN_CONNECTION_LIFE_MS: u64 = 20;
/// A dying process may still take connections that it then drops. For this long after a loss, a
/// member's Sentinel hurries to the refusal that shows the process gone.
const DYING_MS: u64 = 200;
const HURRIED_REDIAL_MS: u64 = 2;
/// A silent connection is given at least this long, however small `down-after` is.
const MIN_PATIENCE_MS: u64 = 1_000;
/// A primary is pinged this many times per `down-after`. The clock of a frozen one starts at the
/// first unanswered ping, so this bounds how late that is.
const PRIMARY_PINGS_PER_DOWN_AFTER: u64 = 4;
const MIN_PING_PERIOD_MS: u64 = 10;
/// A wrong password is met on every redial, and need not be logged that often.
const COMPLAINT_INTERVAL_MS: u64 = 60_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Commands to a server.
    Commands,
    /// A subscription to a server's hello channel.
    Hellos,
    /// Commands to another Sentinel, shared by all the groups that it watches.
    Sentinel,
    /// A short visit, for a rehearsal or a search. It sends only the login by itself.
    Visit,
}

/// How to be let in, and what the commands are called there.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Access {
    pub user: Option<Word>,
    pub password: Option<Word>,
    pub renames: Renames,
    pub sentinel_id: RunId,
}

/// A frame that is not the link's own business.
pub(crate) enum Delivery {
    Reply {
        group: GroupId,
        query: Query,
        asked_at: Time,
    },
    Message(LinkId),
    /// A live node answered a ping that was sent at this time.
    Pong {
        asked_at: Time,
    },
}

#[derive(Debug)]
pub(crate) struct Link {
    id: LinkId,
    pub address: Address,
    pub health: Health,
    purpose: Purpose,
    access: Arc<Access>,
    /// The groups that use the link, each with its `down-after`.
    users: BTreeMap<GroupId, u64>,
    /// The smallest of those.
    down_after_ms: u64,
    /// If so, it is pinged more often.
    pub leads_to_primary: bool,
    connection: Option<Connection>,
    redial_at: Time,
    /// The addresses that are left to try before the next pause, last first.
    untried: Vec<SocketAddr>,
    /// When a connection that worked was last lost.
    lost_at: Option<Time>,
    /// How many of the last attempts were refused.
    refused_dials: usize,
    /// The Sentinel that last answered here, which need not be the one expected.
    pub identity: Option<RunId>,
    /// Why the node did not answer the last `PING`, if that is no passing state.
    pub refusal: Option<Refusal>,
    pub login_has_failed: bool,
    next_complaint_at: Time,
    alarmed_at: Option<Time>,
}

#[derive(Debug)]
struct Connection {
    id: ConnectionId,
    route: SocketAddr,
    dialled_at: Time,
    /// Known once the connection is established.
    local_ip: Option<IpAddr>,
    pending: VecDeque<(Request, Time)>,
    heard_at: Time,
    pinged_at: Time,
    ping_is_pending: bool,
    /// Whether a ping or the subscription has succeeded.
    has_worked: bool,
}

impl Link {
    fn new(id: LinkId, address: Address, purpose: Purpose, access: Arc<Access>, now: Time) -> Self {
        Self {
            id,
            address,
            health: Health::new(now),
            purpose,
            access,
            users: BTreeMap::new(),
            down_after_ms: u64::MAX,
            leads_to_primary: false,
            connection: None,
            redial_at: now,
            untried: Vec::new(),
            lost_at: None,
            refused_dials: 0,
            identity: None,
            refusal: None,
            login_has_failed: false,
            next_complaint_at: now,
            alarmed_at: None,
        }
    }

    /// The connection on which requests can be sent now.
    pub fn open_connection(&self) -> Option<ConnectionId> {
        self.connection.as_ref().filter(|it| it.local_ip.is_some()).map(|it| it.id)
    }

    pub fn is_open(&self) -> bool {
        self.open_connection().is_some()
    }

    pub fn is_working(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.has_worked)
    }

    pub fn dialled_at(&self) -> Option<Time> {
        self.connection.as_ref().map(|connection| connection.dialled_at)
    }

    pub fn local_ip(&self) -> Option<IpAddr> {
        self.connection.as_ref()?.local_ip
    }

    pub fn pending_requests(&self) -> usize {
        self.connection.as_ref().map_or(0, |connection| connection.pending.len())
    }

    pub fn user_count(&self) -> usize {
        self.users.len()
    }

    /// Does nothing unless the link is open.
    pub fn send(&mut self, request: Request, args: &[&[u8]], env: &mut Env) {
        let Some(connection) = self.connection.as_mut().filter(|it| it.local_ip.is_some()) else {
            return;
        };
        if connection.pending.is_empty() {
            env.agenda.wake(Task::Link(self.id));
        }
        connection.pending.push_back((request, env.clock.now));
        let id = connection.id;
        if !matches!(env.effects.back(), Some(Effect::Send { connection, .. }) if *connection == id)
        {
            env.emit(Effect::Send { connection: id, bytes: Vec::with_capacity(128) });
        }
        let Some(Effect::Send { bytes, .. }) = env.effects.back_mut() else { return };
        let renames = &self.access.renames;
        let renamed =
            if renames.is_empty() { None } else { renames.get(&args[0].to_ascii_lowercase()) };
        match renamed {
            Some(renamed) => encode_request(bytes, &[&[&renamed[..]], &args[1..]].concat()),
            None => encode_request(bytes, args),
        }
    }

    pub fn set_pace(&mut self, user: GroupId, down_after_ms: u64, env: &mut Env) {
        self.users.insert(user, down_after_ms);
        self.recompute_pace(env);
    }

    /// New credentials take a new connection.
    pub fn set_access(&mut self, access: &Arc<Access>, env: &mut Env) {
        if (&access.user, &access.password) != (&self.access.user, &self.access.password) {
            self.close(env);
            self.redial_at = env.clock.now;
        }
        self.access = access.clone();
    }

    pub fn advance(&mut self, env: &mut Env) {
        if self.gives_up_at(env).is_some_and(|moment| env.clock.reached(moment)) {
            self.close(env);
        }
        match &self.connection {
            None if env.clock.reached(self.redial_at) => self.dial(env),
            Some(connection) if self.is_open() && self.is_pinged() => {
                let due_at = connection.pinged_at + self.ping_period_ms(env);
                if !connection.ping_is_pending && env.clock.reached(due_at) {
                    self.ping(env);
                }
            }
            _ => {}
        }
        // Groups do not follow each ping, so the link tells them when one has gone unanswered.
        let overdue_at = self.health.unready_since.map(|since| since + self.down_after_ms);
        if self.is_pinged()
            && overdue_at != self.alarmed_at
            && overdue_at.is_some_and(|at| env.clock.reached(at))
        {
            self.alarmed_at = overdue_at;
            self.wake_users(env);
        }
    }

    pub fn handle_connected(&mut self, local_ip: IpAddr, env: &mut Env) {
        let Some(connection) = &mut self.connection else { return };
        connection.local_ip = Some(local_ip);
        connection.heard_at = env.clock.now;
        self.login_has_failed = false;
        self.refused_dials = 0;
        self.health.is_gone = false;
        let access = self.access.clone();
        match (&access.user, &access.password) {
            (Some(user), Some(secret)) => self.send(Request::Auth, &[b"AUTH", user, secret], env),
            (None, Some(secret)) => self.send(Request::Auth, &[b"AUTH", secret], env),
            (_, None) => {}
        }
        let kind = if self.purpose == Purpose::Hellos { "pubsub" } else { "cmd" };
        let name = format!("sentinel-{:.8}-{kind}", access.sentinel_id.as_str());
        if self.purpose == Purpose::Commands {
            self.send(Request::Ignored, &[b"CLIENT", b"SETNAME", CALLING_CARD.as_bytes()], env);
        }
        if self.purpose != Purpose::Visit {
            self.send(Request::Ignored, &[b"CLIENT", b"SETNAME", name.as_bytes()], env);
        }
        match self.purpose {
            Purpose::Hellos => {
                self.send(Request::Subscribe, &[b"SUBSCRIBE", HELLO_CHANNEL.as_bytes()], env);
            }
            Purpose::Commands => self.ping(env),
            Purpose::Sentinel => {
                self.send(Request::Identify, &[b"SENTINEL", b"MYID"], env);
                self.ping(env);
            }
            Purpose::Visit => {}
        }
        self.wake_users(env);
    }

    /// Only a member's Sentinel takes that to mean that the node is gone, once each route has refused.
    pub fn handle_refused(&mut self, env: &mut Env) {
        if !env.is_seated {
            return self.handle_disconnected(env);
        }
        self.refused_dials += 1;
        if self.refused_dials >= env.names.routes(&self.address).len() && !self.health.is_gone {
            self.health.is_gone = true;
            self.lost_at = None;
            self.wake_users(env);
        }
        self.plan_redial(env);
    }

    pub fn handle_disconnected(&mut self, env: &mut Env) {
        self.refused_dials = 0;
        self.plan_redial(env);
    }

    pub fn handle_wrong_secret(&mut self, env: &mut Env) {
        self.handle_disconnected(env);
        self.refusal = Some(Refusal { command: "GROUP PROVE", reason: Reason::Secret });
    }

    fn plan_redial(&mut self, env: &mut Env) {
        let Some(connection) = self.connection.take() else { return };
        if connection.local_ip.is_none() {
            self.refusal = None;
        }
        if connection.has_worked {
            self.untried.clear();
            self.lost_at = Some(env.clock.now).filter(|_| env.is_seated);
        }
        let may_be_dying = self.lost_at.is_some_and(|at| env.clock.now < at + DYING_MS);
        let wait_ms = match self.purpose {
            _ if connection.has_worked => MIN_CONNECTION_LIFE_MS,
            _ if !self.untried.is_empty() => 0,
            Purpose::Hellos => env.timing.ping_ms,
            _ if may_be_dying => HURRIED_REDIAL_MS,
            _ => REDIAL_MS.min(self.ping_period_ms(env)),
        };
        self.redial_at = connection.dialled_at + wait_ms;
        self.health.expect_reply(env.clock.now);
        env.agenda.wake(Task::Link(self.id));
        if connection.local_ip.is_some() {
            self.wake_users(env);
        }
    }

    /// The name now leads elsewhere. A connection that works is kept.
    pub fn handle_moved(&mut self, env: &mut Env) {
        let routes = env.names.routes(&self.address);
        self.untried.retain(|route| routes.contains(route));
        if self.connection.as_ref().is_none_or(|it| !it.has_worked && !routes.contains(&it.route)) {
            self.close(env);
            self.redial_at = env.clock.now;
            env.agenda.wake(Task::Link(self.id));
        }
        self.wake_users(env);
    }

    pub fn handle_frame(&mut self, frame: &Frame, env: &mut Env) -> Option<Delivery> {
        let connection = self.connection.as_mut()?;
        connection.heard_at = env.clock.now;
        let Some((request, asked_at)) = connection.pending.pop_front() else {
            if self.purpose == Purpose::Hellos {
                return Some(Delivery::Message(self.id));
            }
            self.close(env);
            return None;
        };
        match (request, frame.as_error()) {
            (Request::Group(group, query), _) => {
                return Some(Delivery::Reply { group, query, asked_at });
            }
            (Request::Ping, _) => {
                return self.handle_pong(frame, env).then_some(Delivery::Pong { asked_at });
            }
            // It says so in place of the first reply, and hangs up.
            (_, Some(error)) if error.starts_with(b"DENIED") => {
                self.refusal = Refusal::of("PING", frame);
                self.complain("PING", frame, env);
            }
            (Request::Auth, Some(_)) => {
                self.login_has_failed = true;
                if self.purpose != Purpose::Visit {
                    self.complain("AUTH", frame, env);
                }
            }
            (Request::Hello, Some(_)) if Refusal::of("PUBLISH", frame).is_some() => {
                self.complain("PUBLISH", frame, env);
            }
            (Request::Subscribe, Some(_)) => {
                self.complain("SUBSCRIBE", frame, env);
                self.close(env);
            }
            (Request::Subscribe, None) => {
                connection.has_worked = true;
                self.wake_users(env);
            }
            (Request::Identify, _) => self.identity = frame.as_bytes().and_then(RunId::parse),
            (Request::Auth | Request::Hello | Request::Ignored, _) => {}
        }
        None
    }

    pub fn close(&mut self, env: &mut Env) {
        if let Some(connection) = &self.connection {
            env.emit(Effect::Close { connection: connection.id });
            self.handle_disconnected(env);
        }
    }

    fn dial(&mut self, env: &mut Env) {
        let now = env.clock.now;
        env.look_up(&self.address.host);
        env.clock.run_again();
        if self.untried.is_empty() {
            self.untried = env.names.routes(&self.address);
            self.untried.reverse();
        }
        let Some(route) = self.untried.pop() else {
            self.redial_at = now + REDIAL_MS;
            return;
        };
        let id = ConnectionId { link: self.id, serial: env.next_serial() };
        self.connection = Some(Connection {
            id,
            route,
            dialled_at: now,
            local_ip: None,
            pending: VecDeque::new(),
            heard_at: now,
            pinged_at: now,
            ping_is_pending: false,
            has_worked: false,
        });
        env.emit(Effect::Connect { connection: id, host: self.address.host.clone(), to: route });
    }

    fn ping(&mut self, env: &mut Env) {
        let Some(connection) = &mut self.connection else { return };
        connection.pinged_at = env.clock.now;
        connection.ping_is_pending = true;
        self.health.expect_reply(env.clock.now);
        self.send(Request::Ping, &[b"PING"], env);
    }

    fn is_pinged(&self) -> bool {
        matches!(self.purpose, Purpose::Commands | Purpose::Sentinel)
    }

    fn ping_period_ms(&self, env: &Env) -> u64 {
        let pings = if self.leads_to_primary { PRIMARY_PINGS_PER_DOWN_AFTER } else { 1 };
        env.timing.ping_ms.min(self.down_after_ms / pings).max(MIN_PING_PERIOD_MS)
    }

    fn handle_pong(&mut self, reply: &Frame, env: &mut Env) -> bool {
        let now = env.clock.now;
        let is_overdue = |since: Time| now.ms_since(since) >= self.down_after_ms;
        let was_suspect = self.health.unready_since.is_some_and(is_overdue);
        let is_alive = self.health.record_reply(reply, now);
        self.refusal = Refusal::of("PING", reply);
        let Some(connection) = &mut self.connection else { return false };
        connection.ping_is_pending = false;
        let is_first = is_alive && !std::mem::replace(&mut connection.has_worked, true);
        if is_first {
            env.names.handle_answer(&self.address.host, connection.route);
        }
        // A routine pong changes nothing for the groups, of which a shared link has hundreds.
        if was_suspect || is_first || self.health.unready_since.is_some() {
            self.wake_users(env);
        }
        env.agenda.wake(Task::Link(self.id));
        if let Some(error) = reply.as_error().filter(|_| !is_alive) {
            if error.starts_with(b"NOAUTH") {
                // Only a new connection authenticates again.
                self.close(env);
            }
            if self.health.is_busy && was_suspect {
                self.send(Request::Ignored, &[b"SCRIPT", b"KILL"], env);
            }
            self.complain("PING", reply, env);
        }
        is_alive
    }

    /// When a silent connection is replaced. It may be half dead, and a new one then shows
    /// before `down-after` that the node is not.
    fn gives_up_at(&self, env: &Env) -> Option<Time> {
        let connection = self.connection.as_ref()?;
        let patience_ms = self.down_after_ms.max(MIN_PATIENCE_MS);
        if connection.local_ip.is_none() {
            return Some(connection.dialled_at + patience_ms.min(3 * MIN_PATIENCE_MS));
        }
        let quiet_since = connection.heard_at.max(env.clock.awake_since);
        let Some(&(request, asked_at)) = connection.pending.front() else {
            // This Sentinel's own hellos come back on a subscription that works.
            let is_subscription = self.purpose == Purpose::Hellos;
            return is_subscription.then(|| quiet_since + env.timing.hellos_ms(3).max(patience_ms));
        };
        let quiet_since = quiet_since.max(asked_at);
        if request == Request::Hello && self.purpose == Purpose::Commands {
            // A server that pauses writes holds `PUBLISH`, and with it the pings behind.
            return Some(quiet_since + (patience_ms / 2).min(MIN_PATIENCE_MS));
        }
        let min_life_ms = env.timing.min_link_reconnect_ms.min(patience_ms.saturating_mul(2));
        Some((quiet_since + patience_ms / 2).max(connection.dialled_at + min_life_ms))
    }

    fn complain(&mut self, command: &'static str, reply: &Frame, env: &mut Env) {
        if env.clock.now < self.next_complaint_at {
            return;
        }
        self.next_complaint_at = env.clock.now + COMPLAINT_INTERVAL_MS;
        let error = reply.as_error().unwrap_or_default();
        let text = match Refusal::of(command, reply) {
            // The rest of such an error may quote the request, password and all.
            Some(refusal) => {
                let code = error.split(|&byte| byte == b' ').next().unwrap_or_default();
                let explanation = refusal.explain(&self.address, self.purpose);
                format!("{explanation} ({command}: {})", code.escape_ascii())
            }
            None => format!("{} refused {command}: {}", self.address, error.escape_ascii()),
        };
        env.log(Level::Warning, text);
    }

    fn recompute_pace(&mut self, env: &mut Env) {
        self.down_after_ms = self.users.values().copied().min().unwrap_or(u64::MAX);
        env.agenda.wake(Task::Link(self.id));
    }

    fn wake_users(&self, env: &mut Env) {
        for group in self.users.keys() {
            env.agenda.wake(Task::Group(*group));
        }
    }
}
