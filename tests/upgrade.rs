//! A quorum that release 0.1 has made is upgraded one process at a time, under a writer.

use regent_tests::Program::{self, Regent, Release};
use regent_tests::{
    Group, Launch, Node, SteadyWriter, Tool, mark_time, wait_until, wait_until_restorable,
    write_all_types,
};

const SYNCED: [&str; 4] = ["--appendonly", "yes", "--appendfsync", "always"];
const SAVED: [&str; 2] = ["--save", "3600 1"];

struct Upgrade {
    group: Group,
    writer: SteadyWriter,
    primary: usize,
}

impl Upgrade {
    fn start(persistence: &[&str]) -> Self {
        let settings = "sentinel down-after-milliseconds mymaster 1000";
        let group = Group::start([Release; 3], settings, |_, launch| {
            launch.program(Release).set("durability", "quorum").flags(persistence)
        });
        group.servers.iter().for_each(|server| server.wait_for_voters(3));
        Self { writer: SteadyWriter::start(&group), group, primary: 0 }
    }

    /// It must come back as the voter that it was.
    fn swap_server(&mut self, index: usize, program: Program) {
        if index == self.primary {
            self.group.wait_until_acquainted();
            self.primary = self.group.fail_over();
            self.group.wait_in_sync_with(self.primary);
        }
        let server = &mut self.group.servers[index];
        server.wait_until_saved();
        let id = server.info().text("quorum_id").to_owned();
        server.stop();
        server.set_program(program);
        let earlier = server.log().len();
        server.restart();
        server.wait_for_info("master_link_status", "up");
        assert_eq!(server.info().text("quorum_id"), id);
        assert!(!server.log()[earlier..].contains("has no vote"));
        self.writer.wait_for_progress();
    }

    fn swap_sentinels(&mut self, program: Program) {
        for sentinel in &mut self.group.sentinels {
            sentinel.stop();
            sentinel.set_program(program);
            sentinel.restart();
        }
    }

    fn crash_primary(&mut self) {
        self.group.wait_until_acquainted();
        let old = self.primary;
        self.group.servers[old].kill();
        self.primary = self.group.wait_for_primary_other_than(old);
        self.writer.wait_for_progress();
        self.group.servers[old].restart();
        self.group.servers[old].wait_for_info("quorum_status", "following");
        self.group.wait_in_sync_with(self.primary);
    }

    fn levels(&self) -> Vec<String> {
        let level = |server: &Node| server.info().get("quorum_level").map(String::from);
        self.group.servers.iter().filter_map(level).collect()
    }
}

fn upgrade_roll_back_and_upgrade(persistence: &[&str], sentinels_first: bool) {
    let mut run = Upgrade::start(persistence);
    if sentinels_first {
        run.swap_sentinels(Regent);
    }
    for index in [1, 2] {
        run.swap_server(index, Regent);
        run.crash_primary();
        run.crash_primary();
    }
    assert_eq!(run.levels(), ["1", "1"]);

    run.swap_server(1, Release);
    run.swap_server(2, Release);
    run.swap_sentinels(Release);
    run.crash_primary();

    (0..3).for_each(|index| run.swap_server(index, Regent));
    run.group.servers.iter().for_each(|server| server.wait_for_info("quorum_level", 2));
    run.crash_primary();
    run.swap_sentinels(Regent);
    run.crash_primary();

    let Upgrade { mut group, writer, primary } = run;
    let acknowledged = writer.stop();
    println!("{} writes, longest pause {:?}", acknowledged.count, acknowledged.longest_pause);
    assert_eq!(acknowledged.missing_from(&group.servers[primary]), 0);

    let late = &mut group.servers[(primary + 1) % 3];
    late.stop();
    late.set_program(Release);
    late.respawn();
    assert!(!late.wait_for_exit().success(), "the release must not rejoin a raised group");
}

#[test]
fn with_synced_aofs_and_the_sentinels_first() {
    upgrade_roll_back_and_upgrade(&SYNCED, true);
}

#[test]
fn with_synced_aofs_and_the_sentinels_last() {
    upgrade_roll_back_and_upgrade(&SYNCED, false);
}

#[test]
fn with_snapshots_and_the_sentinels_first() {
    upgrade_roll_back_and_upgrade(&SAVED, true);
}

#[test]
fn with_snapshots_and_the_sentinels_last() {
    upgrade_roll_back_and_upgrade(&SAVED, false);
}

#[test]
fn the_release_follows_a_primary_that_keeps_history_and_leads_a_replica_that_does() {
    for durability in ["quorum", "async"] {
        let start = |launch: Launch, program| {
            let launch = launch.program(program).set("durability", durability).flags(SYNCED);
            if program == Regent { launch.set("keep-history", 3600) } else { launch }.start()
        };
        for programs in [[Regent, Release, Release], [Release, Regent, Release]] {
            let primary = start(Node::primary(), programs[0]);
            let [one, mut other] = [1, 2].map(|at| start(Node::replica(&primary), programs[at]));
            let keeper = if programs[0] == Regent { &primary } else { &one };
            wait_until("it takes writes", || primary.call("DEL k").as_error().is_none());
            wait_until_restorable(keeper, "");
            write_all_types(&mut primary.client(), 500);
            other.wait_in_sync_with(&primary);
            other.stop();
            other.restart();
            write_all_types(&mut primary.client(), 500);
            let digest = primary.digest();
            for replica in [&one, &other] {
                wait_until("the replica has it all", || replica.digest() == digest);
            }
            assert_eq!(primary.info().int("sync_full"), 2);

            let moment = mark_time(keeper);
            primary.check("FLUSHALL");
            wait_until_restorable(keeper, &moment);
            Tool::default().restore(keeper.dir(), &primary, &format!("--until {moment}")).unwrap();
            wait_until("the replica has it again", || other.digest() == digest);
        }
    }
}

#[test]
fn the_release_loads_a_folder_with_history() {
    let mut node = Node::primary().config("appendonly yes").start();
    node.check("CONFIG SET keep-history 3600");
    for _ in 0..2 {
        node.check("BGREWRITEAOF");
        node.wait_until_saved();
        write_all_types(&mut node.client(), 500);
    }
    let digest = node.digest();
    node.stop();
    node.set_program(Release);
    node.restart();
    assert_eq!(node.digest(), digest);
}
