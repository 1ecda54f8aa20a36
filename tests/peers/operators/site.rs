//! One product's servers and Sentinels, and the operator's hands on them.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::Duration;

use regent_tests::{Info, Node, Program, Reply};
use tempfile::TempDir;

use crate::action::{Action, Ending, Files, SENTINELS};
use crate::disk;
use crate::host::{Host, is_idle};
use crate::remote::{Remote, within};
use crate::setup::{Persistence, Setup};
use crate::situation::{Seat, Situation, State};

/// Waited out only when a replica will not or cannot sync, or a failover cannot happen.
const SETTLING: Duration = Duration::from_secs(5);
/// Recovery is fair to both products even if it is hurried.
const SETTLING_IN_RECOVERY: Duration = Duration::from_secs(2);
/// Waited out only by a deployment that does not mend itself.
const RESTING: Duration = Duration::from_secs(40);

/// A primary counts as down only while the operator waits for a failover. Otherwise the machine's
/// load would decide whether a restart comes first.
const DOWN_AFTER_MS: u32 = 600;
const NEVER_DOWN_MS: u32 = 120_000;
/// With their usual periods, Redict's Sentinels take over ten seconds for each repair.
const HASTE: &str = "SENTINEL DEBUG info-period 250 ping-period 250 publish-period 250 \
    ask-period 100 tilt-period 500";

/// More than a group takes in most episodes, so that the stranger's offset is the higher one.
const FOREIGN_WRITES: usize = 1000;

pub struct Site {
    pub program: Program,
    pub setup: Setup,
    /// By seat.
    pub hosts: Vec<Host>,
    pub acknowledged: BTreeSet<String>,
    pub is_recovering: bool,
    sentinels: Vec<Remote>,
    /// The last primary that the Sentinels or the operator were seen to name.
    named: Seat,
    backup: Option<TempDir>,
    pub batches: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rest {
    /// The named primary takes writes, and every other server has caught up with it.
    Whole,
    /// It takes writes, and some other server does not follow it.
    Serving,
    Stuck,
}

impl Site {
    pub fn start(program: Program, setup: Setup) -> Site {
        let mut hosts = vec![Host::start(program, &setup, 1, None)];
        let port = hosts[0].port();
        hosts
            .extend((2..=setup.servers).map(|rank| Host::start(program, &setup, rank, Some(port))));
        let config = format!(
            "sentinel monitor main 127.0.0.1 {port} 2\n\
             sentinel down-after-milliseconds main {NEVER_DOWN_MS}\n\
             sentinel failover-timeout main 1500\nsentinel parallel-syncs main 2\n"
        );
        let count = if setup.has_sentinels { SENTINELS } else { 0 };
        let launch = |_| Remote::new(Node::sentinel(&config).program(program).spawn());
        let mut sentinels: Vec<_> = (0..count).map(launch).collect();
        for sentinel in &mut sentinels {
            assert!(sentinel.accepts(HASTE));
        }
        let acknowledged = BTreeSet::new();
        Site {
            program,
            setup,
            hosts,
            acknowledged,
            is_recovering: false,
            sentinels,
            named: Seat(0),
            backup: None,
            batches: 0,
        }
    }

    /// Does it, and waits for what follows from it.
    pub fn apply(&mut self, action: Action) -> Situation {
        let has_aof = self.setup.has_aof();
        match action {
            Action::Write { to, count } => self.write(to.unwrap_or(self.named), count),
            Action::Stop(seat, ending) => self.host(seat).stop(ending, has_aof),
            Action::StopServers(ending) => {
                let primary = self.named;
                let replicas = self.seats().filter(|&seat| seat != primary);
                replicas.chain([primary]).for_each(|seat| self.host(seat).stop(ending, has_aof));
            }
            Action::Start(seat, files) => self.start_server(seat, files),
            Action::Stall(seat) => self.host(seat).set_stalled(true),
            Action::Resume(seat) => self.host(seat).set_stalled(false),
            Action::Save(seat) => self.host(seat).save("BGSAVE"),
            Action::RewriteAof(seat) => self.host(seat).save("BGREWRITEAOF"),
            Action::BackUp(seat) => {
                if !has_aof {
                    self.host(seat).save("BGSAVE");
                }
                self.backup = Some(disk::copy_of(self.host(seat).disk.path()));
            }
            Action::FillDisk(seat) => self.host(seat).disk.fill(),
            Action::FreeDisk(seat) => self.host(seat).disk.free(),
            Action::Detach(seat) => self.host(seat).follow(None),
            Action::Repoint(seat, to) => {
                let port = self.host(to).port();
                self.host(seat).follow(Some(port));
            }
            Action::Promote(seat) => {
                self.named = seat;
                self.point_all_at_named();
            }
            Action::AwaitFailover => self.await_failover(),
            Action::AskForFailover => self.ask_for_failover(),
            Action::StopSentinel(index) => self.sentinels[index].node.kill(),
            Action::StopSentinels => self.sentinels.iter_mut().for_each(|it| it.node.kill()),
            Action::StartSentinel(index) => {
                self.sentinels[index].start();
                self.sentinels[index].ask(HASTE);
            }
            Action::CutLinks => self.cut_links(),
        }
        self.settle(if self.is_recovering { SETTLING_IN_RECOVERY } else { SETTLING })
    }

    /// Starts whatever has stopped by itself, and waits for the deployment to be whole.
    pub fn rest(&mut self) -> Rest {
        if !self.setup.has_sentinels {
            self.seats().for_each(|seat| self.start_server(seat, Files::Kept));
            self.point_all_at_named();
        }
        let is_mended = |site: &mut Site| {
            site.seats().for_each(|seat| site.start_server(seat, Files::Kept));
            site.is_whole()
        };
        if within(SETTLING, || is_mended(self)) {
            return Rest::Whole;
        }
        self.set_down_after(DOWN_AFTER_MS);
        within(RESTING, || is_mended(self));
        self.set_down_after(NEVER_DOWN_MS);
        if within(SETTLING, || self.is_whole()) {
            Rest::Whole
        } else if self.primary().accepts("SET probe 1") {
            Rest::Serving
        } else {
            Rest::Stuck
        }
    }

    /// Seats the primary first, and evens out the files: the products sync in full at different
    /// times, and each full sync happens to leave a snapshot.
    pub fn begin_episode(&mut self) -> Situation {
        let primary = self.hosts[self.named.0].port();
        self.hosts.sort_by_key(|host| (host.port() != primary, host.priority));
        self.named = Seat(0);
        for host in &mut self.hosts {
            match self.setup.persistence {
                Persistence::None => host.remove_snapshot(),
                Persistence::Snapshots => host.save("BGSAVE"),
                Persistence::Aof(_) => {}
            }
        }
        self.is_recovering = false;
        self.settle(SETTLING)
    }

    pub fn primary(&mut self) -> &mut Remote {
        &mut self.hosts[self.named.0].server
    }

    pub fn situation(&mut self) -> Situation {
        self.observe().0
    }

    /// The operator starts again whatever has stopped, which would otherwise hide a panic.
    pub fn has_panicked(&self) -> bool {
        let mut processes = self.hosts.iter().map(|host| &host.server).chain(&self.sentinels);
        processes.any(|process| process.node.log().contains("panicked"))
    }

    /// Servers are named by the seats that they have now.
    pub fn keep_logs(&self, folder: &Path) {
        let servers = self.seats().map(|seat| (format!("{seat:?}"), &self.hosts[seat.0].server));
        let sentinels = self.sentinels.iter().enumerate();
        let sentinels = sentinels.map(|(index, remote)| (format!("sentinel{index}"), remote));
        for (name, Remote { node, .. }) in servers.chain(sentinels) {
            let file = format!("{:?}-{name}-{}.log", self.program, node.port());
            fs::write(folder.join(file), node.log()).unwrap();
        }
    }

    fn seats(&self) -> impl Iterator<Item = Seat> + use<> {
        (0..self.hosts.len()).map(Seat)
    }

    fn host(&mut self, seat: Seat) -> &mut Host {
        &mut self.hosts[seat.0]
    }

    fn seat_at(&self, port: i64) -> Seat {
        let found = self.hosts.iter().position(|host| i64::from(host.port()) == port);
        Seat(found.expect("the port is one of the servers'"))
    }

    /// Both products make the same calls, so a key stands for the same write in both.
    fn next_batch(&mut self, count: usize) -> Vec<String> {
        self.batches += 1;
        (0..count).map(|index| format!("batch{}:{index}", self.batches)).collect()
    }

    fn write(&mut self, seat: Seat, count: usize) {
        let keys = self.next_batch(count);
        if self.host(seat).is_up() {
            let acknowledged = self.host(seat).server.write(keys);
            self.acknowledged.extend(acknowledged);
        }
    }

    fn start_server(&mut self, seat: Seat, files: Files) {
        let foreign = (files == Files::Foreign).then(|| self.make_foreign_files());
        let host = &mut self.hosts[seat.0];
        if host.is_running() {
            return;
        }
        match (files, &self.backup) {
            (Files::Kept, _) | (Files::Backup, None) => {}
            (Files::Foreign, _) => host.replace_files(foreign.as_ref().map(TempDir::path)),
            (Files::Wiped, _) => host.replace_files(None),
            (Files::Backup, Some(backup)) => host.replace_files(Some(backup.path())),
        }
        host.server.start();
    }

    /// Runs an unrelated server for a moment. What it acknowledges counts like any other write.
    fn make_foreign_files(&mut self) -> TempDir {
        let mut stranger = Host::start(self.program, &self.setup, 1, None);
        // A primary's offset moves only once a replica has called.
        let mut replica = stranger.server.node.client();
        replica.send("PSYNC ? -1");
        replica.read_until("FULLRESYNC");
        drop(replica);
        let keys = self.next_batch(FOREIGN_WRITES);
        self.acknowledged.extend(stranger.server.write(keys));
        stranger.save("BGSAVE");
        stranger.stop(Ending::Clean, self.setup.has_aof());
        disk::copy_of(stranger.disk.path())
    }

    fn cut_links(&mut self) {
        let now = self.situation();
        let is_alone = now.servers.iter().filter(|state| state.is_up()).count() == 1;
        self.primary().ask("CLIENT KILL TYPE replica");
        if is_alone && self.setup.has_brief_backlog {
            let has_expired = |info: Info| info.get("repl_backlog_active") == Some("0");
            within(SETTLING, || self.primary().info().is_some_and(has_expired));
        }
    }

    fn point_all_at_named(&mut self) {
        let named = self.named;
        let port = self.host(named).port();
        if self.situation().state(named) != State::Primary {
            self.host(named).follow(None);
        }
        let now = self.situation();
        for seat in self.seats().filter(|&seat| seat != named) {
            if !matches!(now.state(seat), State::Replica { of, .. } if of == named) {
                self.host(seat).follow(Some(port));
            }
        }
    }

    fn running_sentinels(&mut self) -> impl Iterator<Item = &mut Remote> {
        self.sentinels.iter_mut().filter_map(|it| it.node.is_running().then_some(it))
    }

    fn is_watched(&mut self) -> bool {
        self.running_sentinels().count() > SENTINELS / 2
    }

    fn set_down_after(&mut self, ms: u32) {
        for sentinel in self.running_sentinels() {
            sentinel.ask(format!("SENTINEL SET main down-after-milliseconds {ms}"));
        }
    }

    fn await_failover(&mut self) {
        let has_primary = |now: Situation| now.state(now.named) == State::Primary;
        let now = self.situation();
        if self.is_watched() && now.servers.iter().any(|it| it.is_up()) && !has_primary(now) {
            self.set_down_after(DOWN_AFTER_MS);
            within(SETTLING, || has_primary(self.situation()));
            self.set_down_after(NEVER_DOWN_MS);
        }
    }

    fn ask_for_failover(&mut self) {
        let old = self.named;
        let sentinel = self.running_sentinels().next().expect("a Sentinel runs");
        if within(SETTLING, || sentinel.accepts("SENTINEL FAILOVER main")) {
            within(SETTLING, || self.situation().named != old);
        }
    }

    /// Waits until nothing more is due to happen by itself, so that the next action does not race.
    fn settle(&mut self, limit: Duration) -> Situation {
        let mut last = None;
        within(limit, || {
            let (now, is_quiet) = self.observe();
            let is_repaired = !self.is_watched()
                || now.state(now.named) != State::Primary
                || now.seats().all(|seat| !now.state(seat).is_up() || now.is_in_place(seat));
            let is_settled = is_quiet && is_repaired && now.has_caught_up();
            last = Some(now);
            is_settled
        });
        last.expect("it was observed at least once")
    }

    fn is_whole(&mut self) -> bool {
        let is_in_place = |site: &mut Site| {
            let (now, is_quiet) = site.observe();
            is_quiet && now.seats().all(|seat| now.is_in_place(seat))
        };
        is_in_place(self)
            && self.are_sentinels_informed()
            && self.primary().accepts("SET probe 1")
            && within(SETTLING, || is_in_place(self))
    }

    /// Whether each Sentinel knows every other node, and finds it well.
    fn are_sentinels_informed(&mut self) -> bool {
        let expected = [("REPLICAS", "slave", self.hosts.len() - 1), ("SENTINELS", "sentinel", 2)];
        self.sentinels.iter_mut().all(|sentinel| {
            expected.iter().all(|(members, flags, count)| {
                let Some(reply) = sentinel.ask(["SENTINEL", members, "main"]) else { return false };
                let well = reply.items().iter().map(Reply::fields).filter(|fields| {
                    fields["flags"].text() == *flags
                        && fields.get("master-link-status").is_none_or(|it| it.text() == "ok")
                });
                well.count() == *count
            })
        })
    }

    /// The situation, and whether the Sentinels agree and no failover or save is under way.
    fn observe(&mut self) -> (Situation, bool) {
        let mut is_quiet = self.learn_named_primary();
        let mut infos = Vec::new();
        for host in &mut self.hosts {
            let info = if host.is_up() { host.server.info() } else { None };
            is_quiet &= host.disk.is_full() || info.as_ref().is_none_or(is_idle);
            infos.push(info);
        }
        let mut servers = Vec::new();
        for (seat, info) in self.seats().zip(&infos) {
            servers.push(match info {
                None if !self.host(seat).is_running() => State::Down,
                None if self.host(seat).is_stalled => State::Stalled,
                None => State::Silent,
                Some(info) if info.text("role") == "master" => State::Primary,
                Some(info) => {
                    let of = self.seat_at(info.int("master_port"));
                    let upstream = infos[of.0].as_ref();
                    State::Replica { of, is_current: upstream.is_some_and(|it| has_all(info, it)) }
                }
            });
        }
        (Situation { servers, named: self.named }, is_quiet)
    }

    /// Takes the word of the Sentinel with the newest epoch. Returns whether the others agree, with
    /// no failover under way.
    fn learn_named_primary(&mut self) -> bool {
        let mut views = Vec::new();
        let mut is_quiet = true;
        for sentinel in self.running_sentinels() {
            let Some(reply) = sentinel.ask("SENTINEL MASTER main") else { return false };
            let fields = reply.fields();
            is_quiet &= !fields["flags"].text().contains("failover_in_progress");
            views.push((fields["config-epoch"].int(), fields["port"].int()));
        }
        let Some(&(_, port)) = views.iter().max() else { return true };
        self.named = self.seat_at(port);
        is_quiet && views.iter().all(|view| view.1 == port)
    }
}

/// The Sentinels' hellos keep an offset moving, so the keys are counted instead. No action deletes
/// or overwrites one.
fn has_all(replica: &Info, upstream: &Info) -> bool {
    replica.get("master_link_status") == Some("up")
        && replica.text("master_replid") == upstream.text("master_replid")
        && replica.part("db0", "keys") == upstream.part("db0", "keys")
}
