//! Whether the group would get a new primary if this one died now.

use std::collections::BTreeSet;

use super::outlook::Check;
use super::survey::{Group, Server};
use super::{differences, disks, estimate, following, recovery};
use crate::dial::Fields;

/// Each entry is one or more whole sentences.
#[derive(Default)]
pub struct Verdict {
    /// Each reason why it would not.
    pub obstacles: Vec<String>,
    /// What is wrong, and would not stop it.
    pub warnings: Vec<String>,
    pub unverified: Vec<String>,
}

pub fn judge(group: &Group) -> Verdict {
    let mut verdict = Verdict::default();
    verdict.obstacles.extend(primary_obstacle(group));
    let waits = group.servers().into_iter().filter_map(|server| {
        let obstacle = server.info.as_ref().ok()?.0.get("group_obstacle")?;
        Some(format!("{} says: {obstacle}.", server.address))
    });
    // Without Sentinels, that is why there are none.
    let list =
        if group.sentinels.is_empty() { &mut verdict.obstacles } else { &mut verdict.warnings };
    list.extend(waits);
    let candidates = match best_check(group) {
        Some(check) => adopt(check, group, &mut verdict),
        None => estimate::judge(group, &mut verdict),
    };
    following::judge(group, &candidates, &mut verdict);
    verdict.warnings.extend(recovery::loss_warning(group));
    verdict.warnings.extend(recovery::unknown_voters(group));
    verdict.warnings.extend(disks::warnings(group));
    let mut unchecked = Vec::new();
    for sentinel in &group.sentinels {
        let address = &sentinel.address;
        match sentinel.view.as_ref().map(|view| &view.check) {
            Ok(Some(check)) => verdict.warnings.extend(check.warnings.iter().cloned()),
            Ok(None) => unchecked.push(address.as_str()),
            Err(failure) if failure.is_down() => {}
            Err(failure) => {
                verdict.unverified.push(format!("The view of Sentinel {address}: it {failure}."))
            }
        }
    }
    if !unchecked.is_empty() {
        verdict.unverified.push(format!(
            "Whether these Sentinels have the rights and command names for a failover, since they don't answer SENTINEL CHECK: {}.",
            unchecked.join(", ")
        ));
    }
    verdict.unverified.extend(differences::gaps(&group.servers()));
    let mut said = BTreeSet::new();
    for list in [&mut verdict.obstacles, &mut verdict.warnings, &mut verdict.unverified] {
        list.retain(|entry| said.insert(entry.clone()));
    }
    verdict
}

/// How the guarantee of `durability quorum` stands, if the primary has that setting.
pub fn durability(group: &Group) -> Option<String> {
    let info = group.primary.info.as_ref().ok()?;
    match (info.text("quorum_status"), voter_count(info)) {
        ("", _) => None,
        ("leading", 1) => Some("the primary is the only voter, so a write has one copy".into()),
        ("leading", count) => {
            Some(format!("each write is acknowledged by a majority of {count} voters"))
        }
        (status, _) => Some(format!("the primary is {status}, and acknowledges nothing")),
    }
}

/// Why a replica does not follow its primary, if it says.
pub fn trouble(info: &Fields) -> Option<String> {
    let unapplied = info.0.get("repl_unapplied_write");
    let unapplied = unapplied.map(|cause| format!("it could not apply a write ({cause})"));
    let unloaded = info.0.get("repl_load_failure");
    let unloaded = unloaded.map(|cause| format!("it can't load the primary's snapshot ({cause})"));
    let doubt = info.0.get("repl_doubted_replid").map(|_| {
        "it keeps its data from a primary that may have lost it; its log says what to run"
            .to_owned()
    });
    let troubles: Vec<_> = [unapplied, unloaded, doubt].into_iter().flatten().collect();
    (!troubles.is_empty()).then(|| troubles.join(", and "))
}

/// That of the Sentinel with the best chance, since one that can lead is enough. One that runs in the
/// primary would die with it, so it speaks only if no other does.
fn best_check(group: &Group) -> Option<&Check> {
    let views = || group.views().filter(|view| group.is_named_by(view));
    let doomed = group.primary.info.as_ref().map_or("", |info| info.text("group_sentinel"));
    let checks = group.sentinels.iter().filter_map(|sentinel| {
        let view = sentinel.view.as_ref().ok().filter(|view| group.is_named_by(view))?;
        Some((sentinel.address == doomed, view.check.as_ref()?))
    });
    let (_, best) = checks.min_by_key(|(is_doomed, it)| {
        (*is_doomed, !it.stands, it.obstacles.len(), it.unverified.len())
    })?;
    let may_be_led_by_another = views().any(|view| view.check.is_none());
    Some(best).filter(|best| best.stands || !may_be_led_by_another)
}

/// Returns the replicas that may be chosen.
fn adopt<'a>(check: &Check, group: &'a Group, verdict: &mut Verdict) -> Vec<&'a Server> {
    verdict.obstacles.extend(check.obstacles.iter().cloned());
    verdict.unverified.extend(check.unverified.iter().cloned());
    if !check.stands && check.obstacles.is_empty() {
        let text = "No Sentinel that was asked would stand for election: each has can-failover no, or can't save its votes.";
        verdict.obstacles.push(text.into());
    }
    let replicas = group.primary.replicas.iter();
    if check.candidates.is_empty() {
        // A Sentinel knows only that they don't answer.
        verdict.obstacles.extend(replicas.clone().filter_map(|replica| {
            let failure = replica.info.as_ref().err().filter(|failure| failure.is_down())?;
            Some(format!("Replica {} is down: {}.", replica.address, failure.cause()))
        }));
    }
    replicas.filter(|replica| check.candidates.contains(&replica.address)).collect()
}

pub fn primary_obstacle(group: &Group) -> Option<String> {
    let cause = match &group.primary.info {
        Err(failure) if failure.is_down() => format!("is down already: {}", failure.cause()),
        Err(_) => return None,
        Ok(info) if info.text("role") != "master" => "is a replica".into(),
        Ok(info) if info.text("repl_data_stale") == "1" => "has restarted without its data".into(),
        Ok(info) => match info.text("quorum_status") {
            "" | "leading" => return None,
            status => format!("is {status}"),
        },
    };
    Some(format!("The primary {cause}."))
}

pub fn voter_count(info: &Fields) -> usize {
    info.quorum().map_or(0, |member| member.voters.count())
}
