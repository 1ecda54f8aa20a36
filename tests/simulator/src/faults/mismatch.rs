//! A server whose settings keep it from applying all that its primary sends.

use std::time::Duration;

use fastrand::Rng;

use super::restarts::{Ending, begin, claim, end};
use super::{hamper, linger};
use crate::checks::Breach;
use crate::kernel::sleep;
use crate::plan::pick;
use crate::report::{self, note};
use crate::run::state;
use crate::site::{self, Node};

const SETTING: &str = "databases 2";
const MISSING_DATABASE: usize = 5;

/// It runs with too few databases for a while, and an application uses one that it lacks.
pub fn lack_database(rng: &mut Rng) {
    let node = pick(rng, &site::servers());
    if !claim(node) {
        return;
    }
    hamper(node);
    end(node, Ending::Stop);
    note(format!("{} starts with {SETTING}", node.name()));
    node.write_config(&format!("{SETTING}\n{}", node.read_config()));
    node.start();
    sleep(Duration::from_secs(1));
    let had_keys = has_keys(node) == Some(true);
    write_to_missing_database(rng);
    // It asks for a snapshot a second after it has failed.
    sleep(Duration::from_millis(1500));
    linger(rng);
    if had_keys {
        check_keys_are_kept(node);
    }
    end(node, Ending::Stop);
    node.write_config(&node.read_config().replace(&format!("{SETTING}\n"), ""));
    begin(node);
}

fn write_to_missing_database(rng: &mut Rng) -> Option<()> {
    let mut client = site::named_primary()?.connect()?;
    client.call(&format!("SELECT {MISSING_DATABASE}")).ok()?;
    client.call(&format!("SET far {}", rng.u32(..))).ok().map(drop)
}

/// A snapshot that cannot be loaded must replace nothing. One of an emptied primary can be.
fn check_keys_are_kept(node: Node) {
    let Some(info) = node.info("replication") else { return };
    let Some(cause) = info.get("repl_load_failure") else { return };
    let has_other_cause = state(|state| {
        state.storm.bad_disks.contains(&node) || state.storm.lost_old.iter().any(|&it| it != node)
    });
    if !has_other_cause && has_keys(node) == Some(false) {
        let name = node.name();
        report::fail(Breach::Conduct, format_args!("{name} dropped its keys, and then: {cause}"));
    }
}

fn has_keys(node: Node) -> Option<bool> {
    Some(node.ask("DBSIZE")?.as_integer()? > 0)
}
