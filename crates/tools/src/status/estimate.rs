//! A verdict from outside, for Sentinels that have no `SENTINEL CHECK`: the peers', and release 0.1's.

use wire::quorum::Vote;
use wire::{Unfit, wins_election};

use super::outlook::{View, is_up};
use super::survey::{Group, Server};
use super::verdict::{Verdict, trouble};
use crate::dial::Fields;

/// Returns the replicas that may be chosen.
pub fn judge<'a>(group: &'a Group, verdict: &mut Verdict) -> Vec<&'a Server> {
    let views: Vec<_> = group.views().collect();
    verdict.obstacles.extend(sentinel_obstacle(group, &views));

    let mut fit = Vec::new();
    let mut excuses = Vec::new();
    for replica in &group.primary.replicas {
        match check_replica(replica, &views) {
            Ok(priority) => fit.push((priority, replica)),
            Err(cause) => {
                excuses.push(format!("Replica {} can't be promoted: {cause}.", replica.address))
            }
        }
    }
    if group.primary.replicas.is_empty() {
        verdict.obstacles.push("There is no replica.".into());
    } else if fit.is_empty() {
        verdict.obstacles.extend(excuses);
    }
    verdict.obstacles.extend(quorum_obstacle(&group.primary, &views));
    let best = fit.iter().map(|(priority, _)| *priority).min();
    fit.into_iter().filter(|(priority, _)| Some(*priority) == best).map(|(_, it)| it).collect()
}

fn sentinel_obstacle(group: &Group, views: &[&View]) -> Option<String> {
    if group.sentinels.is_empty() {
        return Some("No Sentinel was heard from.".into());
    }
    let is_usable = |view: &&&View| view.obstacle.is_none() && group.is_named_by(view);
    // One that could not be asked is taken at the word of those that were.
    let unasked =
        group.sentinels.iter().filter(|it| it.view.as_ref().is_err_and(|it| !it.is_down()));
    let usable = match views.iter().filter(is_usable).count() {
        0 => 0,
        count => count + unasked.count(),
    };
    let quorum =
        views.iter().filter_map(|view| view.listings.primary.number("quorum")).min().unwrap_or(1);
    let known = group.sentinels.len();
    let needed = (quorum as usize).max(known / 2 + 1);
    (usable < needed)
        .then(|| format!("Only {usable} of {known} Sentinels can agree to it, and {needed} must."))
}

/// Returns its priority.
fn check_replica(replica: &Server, views: &[&View]) -> Result<u64, String> {
    let run_id = replica.info.as_ref().ok().map(|info| info.text("run_id"));
    let is_it = |it: &&Fields| {
        it.address("ip", "port") == replica.address || Some(it.text("runid")) == run_id
    };
    let listings: Vec<_> =
        views.iter().flat_map(|view| &view.listings.replicas).filter(is_it).collect();
    let seen = listings.iter().find(|listing| is_up(listing));
    let priority = match (&replica.info, seen) {
        (Ok(info), _) => {
            check_state(info)?;
            let is_hidden = info.text("replica_announced") == "0";
            match (seen, listings.is_empty()) {
                (None, false) => Err("no Sentinel can reach it, or log in to it")?,
                (None, true) if !views.is_empty() && !is_hidden => {
                    Err("the Sentinels have not found it yet")?
                }
                _ => info.number("slave_priority"),
            }
        }
        (Err(failure), Some(listing)) if !failure.is_down() => {
            if listing.text("master-link-status") != "ok" {
                Err("its link is not up")?
            }
            listing.number("slave-priority")
        }
        (Err(failure), _) if failure.is_down() => Err(failure.cause())?,
        (Err(failure), _) => Err(format!("it {failure}, and no Sentinel sees it"))?,
    };
    let priority = priority.unwrap_or(0);
    let facts = replica.info.as_ref().ok().and_then(Fields::facts).unwrap_or_default();
    Unfit::of(&facts, priority).map_or(Ok(priority), |unfit| Err(unfit.reason().into()))
}

/// What the peers' Sentinels ask besides.
fn check_state(info: &Fields) -> Result<(), String> {
    let cause = match () {
        _ if info.text("role") != "slave" => "it is a primary",
        _ if let Some(trouble) = trouble(info) => return Err(trouble),
        _ if info.text("loading") == "1" || info.text("master_sync_in_progress") == "1" => {
            "it is in a full sync"
        }
        _ if info.text("master_link_status") != "up" => "its link is down",
        _ => return Ok(()),
    };
    Err(cause.into())
}

fn quorum_obstacle(primary: &Server, views: &[&View]) -> Option<String> {
    let voters = primary.info.as_ref().ok()?.quorum()?.voters;
    if voters.count() == 0 {
        return None;
    }
    if !views.is_empty() && views.iter().all(|view| !view.is_regent) {
        return Some("With durability quorum, only Regent's Sentinels can promote a server. Run them on Regent.".into());
    }
    // Whichever has the most can stand, so their positions do not matter.
    let rank = Default::default();
    let members =
        primary.replicas.iter().flat_map(|replica| &replica.info).filter_map(Fields::quorum);
    let left = members.filter(|member| member.is_intact && voters.has(member.id));
    let votes: Vec<_> = left.map(|member| Vote { voter: member.id, rank }).collect();
    (!wins_election(&voters, rank, &votes)).then(|| {
        let left = votes.len();
        let count = voters.count();
        format!("Without the primary, only {left} of {count} voters are left to elect one.")
    })
}
