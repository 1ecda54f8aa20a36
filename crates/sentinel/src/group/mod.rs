//! One primary with its replicas, and the other Sentinels that watch them.
//!
//! | Module | Its job |
//! |---|---|
//! | `members`, `servers` | Who is in the group |
//! | `watch` | Asking the servers how they are, and deciding which are down |
//! | `gossip` | Hellos: finding Sentinels, and spreading the newest configuration |
//! | `election` | Agreeing that the primary is down, and on who replaces it |
//! | `selection`, `electorate` | Which replica should take over, and which a quorum would elect |
//! | `failover` | The leader's steps |
//! | `handover`, `draining`, `ballot` | Those of them that lose no write |
//! | `joining` | Leaving an operator's failover to a change of primary that came first |
//! | `memory`, `search` | Finding the group again after `RESET`, or `REMOVE` and `MONITOR` |
//! | `mode` | Whether the servers have `durability quorum` |
//! | `seats` | What differs in a Sentinel that runs inside a member |
//! | `staleness` | Whether the primary has restarted without the group's data |
//! | `fresh_start` | A primary that is down, and servers that all lack its data |
//! | `dead_links` | Replicas that have not noticed that the primary has restarted |
//! | `strangers`, `callers` | Telling other groups' servers and Sentinels from this one's |
//! | `repair` | Bringing servers in line with the configuration |
//! | `rehearsal`, `canvass`, `trials` | Trying ahead of time what a failover needs of servers and Sentinels |
//! | `namesakes` | Noticing Sentinels that share an ID |
//! | `forecast` | Whether a failover would succeed now, and if not, why |
//! | `inquiries`, `review` | Telling that to clients, and to the log |
//! | `describe` | How events and replies spell the members |
//! | `chronicle`, `figures` | Past failovers, and the metrics |

mod ballot;
mod callers;
mod canvass;
mod chronicle;
mod dead_links;
mod describe;
mod draining;
mod election;
mod electorate;
mod failover;
mod figures;
mod forecast;
mod fresh_start;
mod gossip;
mod handover;
mod inquiries;
mod joining;
mod members;
mod memory;
mod mode;
mod namesakes;
mod rehearsal;
mod repair;
mod review;
mod search;
mod seats;
mod selection;
mod servers;
mod staleness;
mod strangers;
mod trials;
mod watch;

use std::sync::Arc;

use resp_codec::Frame;
use wire::ReplId;

use self::callers::Caller;
use self::chronicle::Chronicle;
use self::failover::Failover;
use self::inquiries::Inquiry;
pub(crate) use self::inquiries::Question;
use self::members::OtherSentinel;
use self::namesakes::Namesake;
use self::review::Review;
use self::search::Search;
use self::seats::Seats;
use self::servers::{FIRST_REPLICA, PRIMARY, Servers};
use crate::config::{GroupOptions, Memory, RemovedGroup};
use crate::context::Context;
use crate::env::Task;
use crate::ids::GroupId;
use crate::link::Access;
use crate::request::Query;
use crate::storage::Revision;
use crate::vote::Vote;
use crate::{Address, Epoch, GroupConfig, Level, RunId, Time};

#[derive(Debug)]
pub(crate) struct Group {
    id: GroupId,
    pub name: String,
    pub options: GroupOptions,
    down_after_ms: u64,
    failover_timeout_ms: u64,
    access: Arc<Access>,
    servers: Servers,
    sentinels: Vec<OtherSentinel>,
    callers: Vec<Caller>,
    namesakes: Vec<Namesake>,
    config_epoch: Epoch,
    /// When this Sentinel took up the present primary.
    configured_at: Time,
    /// The replication IDs that the group's primaries were last seen with, newest first.
    histories: Vec<RunId>,
    /// The ID that the servers give the group under `durability quorum`. It outlasts a blank primary.
    quorum_group: Option<ReplId>,
    memory: Memory,
    search: Search,
    seats: Seats,
    objectively_down_since: Option<Time>,
    vote: Vote,
    /// When the vote was cast, and the save that makes it count.
    cast: (Time, Revision),
    failover: Option<Failover>,
    /// No election is called before this, after one that led nowhere.
    rest_until: Time,
    next_complaint_at: Time,
    inquiries: Vec<Inquiry>,
    review: Review,
    chronicle: Chronicle,
}

impl Group {
    pub fn new(id: GroupId, config: GroupConfig, cx: &mut Context) -> Self {
        let mut group = Self {
            id,
            name: config.name,
            access: access(&config.options, cx),
            options: config.options,
            down_after_ms: cx.env.timing.default_down_after_ms,
            failover_timeout_ms: cx.env.timing.default_failover_timeout_ms,
            servers: Servers::default(),
            sentinels: Vec::new(),
            callers: Vec::new(),
            namesakes: Vec::new(),
            config_epoch: config.config_epoch,
            configured_at: cx.now(),
            histories: config.histories,
            quorum_group: config.quorum_group,
            memory: config.memory,
            search: Search::at_once(cx.now()),
            seats: Seats::default(),
            objectively_down_since: None,
            vote: Vote { epoch: config.vote_epoch, leader: None },
            cast: (cx.now(), Revision::default()),
            failover: None,
            rest_until: cx.now(),
            next_complaint_at: cx.now(),
            inquiries: Vec::new(),
            review: Review::default(),
            chronicle: Chronicle::new(config.failovers),
        };
        for address in [config.primary].into_iter().chain(config.replicas) {
            if group.servers.index_at(&address, cx).is_none() {
                group.add_server(address, cx);
            }
        }
        for (address, id) in config.sentinels {
            if id != cx.id {
                group.add_sentinel(id, address, cx);
            }
        }
        group.apply_options(cx);
        let quorum = format!("quorum {}", group.options.quorum);
        group.announce_with(Level::Warning, "+monitor", PRIMARY, &quorum, cx);
        group
    }

    pub fn primary(&self) -> &Address {
        &self.servers.primary().address
    }

    pub fn config(&self) -> GroupConfig {
        GroupConfig {
            name: self.name.clone(),
            primary: self.primary().clone(),
            config_epoch: self.config_epoch,
            vote_epoch: self.vote.epoch,
            replicas: self.servers.replicas().iter().map(|server| server.address.clone()).collect(),
            sentinels: self
                .sentinels
                .iter()
                .map(|sentinel| (sentinel.address.clone(), sentinel.run_id.clone()))
                .collect(),
            histories: self.histories.clone(),
            quorum_group: self.quorum_group,
            memory: self.memory.clone(),
            failovers: self.chronicle.past.clone(),
            options: self.options.clone(),
        }
    }

    /// Does whatever is due. Each step sees what the ones before it have decided.
    pub fn advance(&mut self, cx: &mut Context) {
        self.follow_mode(cx);
        self.judge_health(cx);
        self.tend_seats(cx);
        self.update_memory(cx);
        self.judge_quorum(cx);
        self.stand_if_due(cx);
        self.follow_episode(cx);
        self.advance_failover(cx);
        self.repair(cx);
        self.ask_before_advising(cx);
        self.close_dead_links(cx);
        self.answer_inquiries(cx);
        self.review(cx);
        // `INFO` goes first, since a paused primary holds a hello and whatever is behind it.
        self.ask_servers(cx);
        self.send_hellos(cx);
        self.ask_sentinels(cx);
        self.ask_callers(cx);
        self.search(cx);
        self.canvass(cx);
        self.rehearse(cx);
    }

    pub fn handle_reply(&mut self, query: Query, asked_at: Time, reply: &Frame, cx: &mut Context) {
        match query {
            Query::Info(id) => self.handle_info(id, asked_at, reply, cx),
            Query::Order(id) => self.handle_order_reply(id, reply, cx),
            Query::Relink(id) => self.handle_relink_reply(id, reply, cx),
            Query::Opinion(id) => self.handle_opinion(id, asked_at, reply, cx),
            Query::View(id) => self.handle_view(id, asked_at, reply),
            Query::Servers(id) => self.handle_servers(id, reply, cx),
            Query::Visit(id) => self.handle_visit(id, reply, cx),
            Query::Pause => self.handle_pause_reply(reply),
            Query::Handover => self.handle_handover_reply(reply, cx),
            Query::Ballot(id) => self.handle_ballot_reply(id, reply, cx),
            Query::Rehearsal(id, cue) => self.handle_cue(id, cue, reply, cx),
            Query::Canvass(id, topic) => self.handle_answer(id, topic, reply, asked_at),
        }
        self.wake(cx);
    }

    /// Follows a change to `options`, or to which node is the primary.
    pub fn apply_options(&mut self, cx: &mut Context) {
        self.down_after_ms = self.options.down_after_ms.unwrap_or(self.down_after_ms);
        self.failover_timeout_ms =
            self.options.failover_timeout_ms.unwrap_or(self.failover_timeout_ms);
        self.access = access(&self.options, cx);
        for (index, server) in self.servers.iter().enumerate() {
            for link in [server.commands, server.hellos] {
                cx.links[link].set_access(&self.access, &mut cx.env);
                cx.links[link].leads_to_primary = index == PRIMARY;
                cx.links[link].set_pace(self.id, self.down_after_ms, &mut cx.env);
            }
        }
        for sentinel in &self.sentinels {
            cx.links[sentinel.link].set_pace(self.id, self.down_after_ms, &mut cx.env);
        }
        self.wake(cx);
    }

    /// Takes the replicas and the other Sentinels off the lists. Those that are alive will be found again.
    pub fn reset(&mut self, cx: &mut Context) {
        self.remember_members(FIRST_REPLICA, cx);
        self.release_members(FIRST_REPLICA, cx);
        self.failover = None;
        self.objectively_down_since = None;
        self.configured_at = cx.now();
        self.announce(Level::Warning, "+reset-master", PRIMARY, cx);
        self.wake(cx);
    }

    pub fn close(mut self, cx: &mut Context) -> RemovedGroup {
        self.announce(Level::Warning, "-monitor", PRIMARY, cx);
        self.dismiss_inquiries(cx);
        let remains = self.remains(cx);
        self.release_members(PRIMARY, cx);
        remains
    }

    /// Whether it may be waiting for a vote to be saved.
    pub fn is_in_trouble(&self) -> bool {
        self.failover.is_some() || self.servers.primary().down_since.is_some()
    }

    pub fn wake(&self, cx: &mut Context) {
        cx.env.agenda.wake(Task::Group(self.id));
    }

    /// How many Sentinels are more than half of those that count.
    pub fn majority(&self) -> usize {
        let others = self.sentinels.iter().filter(|sentinel| sentinel.counts).count();
        (others.div_ceil(2) + 1).max(self.seats.majority())
    }

    /// Tells of one change that `SENTINEL SET` has made.
    pub fn announce_setting(&self, change: &str, cx: &mut Context) {
        self.announce_with(Level::Warning, "+set", PRIMARY, change, cx);
    }

    fn event(&self, level: Level, channel: &'static str, message: String, cx: &mut Context) {
        if level == Level::Warning
            && let Some(script) = &self.options.notification_script
        {
            cx.run_script(vec![script.clone(), channel.to_owned(), message.clone()]);
        }
        cx.env.event(level, channel, message);
    }

    /// An event about one of the servers.
    fn announce(&self, level: Level, channel: &'static str, server: usize, cx: &mut Context) {
        self.event(level, channel, self.label(server, cx), cx);
    }

    /// The same, with more words after the server's.
    fn announce_with(
        &self,
        level: Level,
        channel: &'static str,
        server: usize,
        detail: &str,
        cx: &mut Context,
    ) {
        self.event(level, channel, format!("{} {detail}", self.label(server, cx)), cx);
    }

    /// An event about one of the other Sentinels.
    fn announce_sentinel(
        &self,
        level: Level,
        channel: &'static str,
        index: usize,
        cx: &mut Context,
    ) {
        self.event(level, channel, self.sentinel_label(index, cx), cx);
    }
}

/// A value in another Sentinel's description of a server.
fn field<'a>(description: &'a Frame, name: &str) -> Option<&'a str> {
    wire::described_field(description, name)?.as_str()
}

/// The address in such a description.
fn described_address(description: &Frame) -> Option<Address> {
    Address::parse(field(description, "ip")?.as_bytes(), field(description, "port")?.as_bytes())
}

fn access(options: &GroupOptions, cx: &Context) -> Arc<Access> {
    Arc::new(Access {
        user: options.user.clone(),
        password: options.password.clone(),
        renames: options.renames.clone(),
        sentinel_id: cx.id.clone(),
    })
}
