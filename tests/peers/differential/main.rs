//! Sends the same random commands to Regent and to a peer, and compares everything that a client
//! can see: replies, notifications and the digest of the data, also on a replica and after a reload.
//!
//! `templates.txt` says what is sent, `excluded.rs` what is not, and `compare.rs` where replies may
//! differ. `newer.rs` adds to both for the peers that have left Redict's ways.
//! `scripts/differential` runs it at length, through the variables below.

mod command;
mod compare;
mod episode;
mod excluded;
mod grammar;
mod newer;
mod pair;
mod shrink;
mod words;

use std::env;

use regent_tests::{Node, Program, Reply};

use command::Command;
use episode::Episode;
use pair::Pair;

const DEFAULT_COMMANDS: u64 = 150_000;

#[test]
fn random_commands_get_the_same_answers_from_regent_and_redict() {
    compare(Program::Regent, Program::Redict, setting("DIFFERENTIAL_COMMANDS", DEFAULT_COMMANDS));
}

#[test]
fn random_commands_get_the_same_answers_from_regent_and_valkey_9() {
    compare(Program::Regent, Program::Valkey9, setting("DIFFERENTIAL_COMMANDS", DEFAULT_COMMANDS));
}

#[test]
fn random_commands_get_the_same_answers_from_regent_and_redis_8() {
    compare(Program::Regent, Program::Redis8, setting("DIFFERENTIAL_COMMANDS", DEFAULT_COMMANDS));
}

/// Shows that the generator sends nothing whose answer is undefined.
#[test]
fn redict_agrees_with_itself() {
    compare(
        Program::Redict,
        Program::Redict,
        setting("DIFFERENTIAL_COMMANDS", DEFAULT_COMMANDS) / 5,
    );
}

/// Shows that the comparison can fail: the older peer lacks commands and encodings.
#[test]
fn a_difference_is_found_and_shrunk() {
    let mut pair = Pair::start(Program::Redis, Program::Redict);
    let mut episode =
        Episode::new(0, Program::Redict, &grammar::families(Program::Redict)[..1], &[]);
    episode.settings = Command::new("CONFIG SET notify-keyspace-events KEA");
    episode.steps.truncate(20);
    for (at, command) in [(3, "SADD set0 a"), (15, "OBJECT ENCODING set0")] {
        episode.steps.insert(at, episode::Step::Pipelined(vec![Command::new(command)]));
    }
    let difference = pair.run(&episode).expect_err("Redis 7.0 has no listpack sets");
    let difference = shrink::shrink(&mut pair, &mut episode, difference);
    assert_eq!(difference, "OBJECT ENCODING set0\n   ours: \"hashtable\"\n theirs: \"listpack\"");
    assert_eq!(episode.steps.len(), 2);
}

fn compare(program: Program, peer: Program, commands: u64) {
    let mut pair = Pair::start(program, peer);
    let families = grammar::families(peer);
    let payloads = payloads(pair.peer());
    let first_seed = setting("DIFFERENTIAL_SEED", 1);
    let mut failures = 0;
    let mut seed = first_seed;
    while pair.commands_compared < commands && failures < setting("DIFFERENTIAL_FAILURES", 1) {
        let mut episode = Episode::new(seed, peer, &families, &payloads);
        if let Err(difference) = pair.run(&episode) {
            let compared = pair.commands_compared;
            let difference = shrink::shrink(&mut pair, &mut episode, difference);
            pair.commands_compared = compared;
            println!("Seed {seed} shrinks to:\n{episode}Difference at {difference}\n");
            failures += 1;
        }
        seed += 1;
    }
    let (compared, last_seed) = (pair.commands_compared, seed - 1);
    println!("{compared} commands agreed with {peer:?}, from seeds {first_seed} to {last_seed}");
    assert_eq!(failures, 0, "{program:?} differs from {peer:?}");
}

/// Values for RESTORE, the same on every run: one of each type, and one that is damaged.
fn payloads(peer: &Node) -> Vec<Vec<u8>> {
    let mut client = peer.client();
    client.check(
        "SET 0 text\nSET 1 12\nRPUSH 2 a 1 b\nHSET 3 m0 1 m1 b\nSADD 4 1 2 3\nSADD 5 m0 m1\n\
         ZADD 6 1.5 m0 2 m1\nXADD 7 1-1 field value\nXGROUP CREATE 7 group0 0",
    );
    let mut payloads: Vec<_> =
        (0..8).map(|key| client.call(format!("DUMP {key}")).bytes().to_vec()).collect();
    payloads.push(payloads[0][1..].to_vec());
    payloads
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| {
        text.parse().unwrap_or_else(|_| panic!("${name} must be a number, not {text:?}"))
    })
}
