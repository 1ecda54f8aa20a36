//! Whether the group would get a new primary if this one died now.

use super::dial::Fields;
use super::survey::{Group, Server, View};

/// Each reason why it would not.
pub fn obstacles(group: &Group) -> Vec<String> {
    let views: Vec<_> = group.sentinels.iter().flat_map(|sentinel| &sentinel.view).collect();
    let mut found = Vec::from_iter(primary_obstacle(&group.primary));
    found.extend(sentinel_obstacle(group, &views));

    let excuses: Vec<_> = group
        .primary
        .replicas
        .iter()
        .filter_map(|replica| {
            check_replica(replica, &views)
                .err()
                .map(|cause| format!("Replica {} can't be promoted: {cause}.", replica.address))
        })
        .collect();
    if group.primary.replicas.is_empty() {
        found.push("There is no replica.".into());
    } else if excuses.len() == group.primary.replicas.len() {
        found.extend(excuses);
    }
    found.extend(quorum_obstacle(&group.primary));
    found
}

/// How the guarantee of `durability quorum` stands, if the primary has that setting.
pub fn durability(group: &Group) -> Option<String> {
    let info = group.primary.info.as_ref().ok()?;
    match (info.text("quorum_status"), voters(info).count()) {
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

fn primary_obstacle(primary: &Server) -> Option<String> {
    let cause = match &primary.info {
        Err(cause) => format!("is down already: {cause}"),
        Ok(info) if info.text("role") != "master" => "is a replica".into(),
        Ok(info) if info.text("repl_data_stale") == "1" => "has restarted without its data".into(),
        Ok(info) => match info.text("quorum_status") {
            "" | "leading" => return None,
            status => format!("is {status}"),
        },
    };
    Some(format!("The primary {cause}."))
}

fn sentinel_obstacle(group: &Group, views: &[&View]) -> Option<String> {
    if group.sentinels.is_empty() {
        return Some("No Sentinel was heard from.".into());
    }
    let is_usable = |view: &&&View| {
        view.obstacle.is_none() && view.primary.address("ip", "port") == group.primary.address
    };
    let quorum =
        views.iter().filter_map(|view| view.primary.number("quorum")).min().unwrap_or(1) as usize;
    let (usable, needed) =
        (views.iter().filter(is_usable).count(), quorum.max(group.sentinels.len() / 2 + 1));
    (usable < needed).then(|| {
        format!(
            "Only {usable} of {} Sentinels can agree to it, and {needed} must.",
            group.sentinels.len()
        )
    })
}

fn check_replica(replica: &Server, views: &[&View]) -> Result<(), String> {
    let info = replica.info.as_ref()?;
    let is_known =
        |view: &&View| view.replicas.iter().any(|it| it.text("runid") == info.text("run_id"));
    let cause = match () {
        _ if info.text("role") != "slave" => "it is a primary",
        _ if let Some(trouble) = trouble(info) => return Err(trouble),
        _ if info.number("slave_priority") == Some(0) => "its replica-priority is 0",
        _ if info.text("loading") == "1" || info.text("master_sync_in_progress") == "1" => {
            "it is in a full sync"
        }
        _ if info.text("master_link_status") != "up" => "its link is down",
        _ if !views.is_empty()
            && !views.iter().any(is_known)
            && info.text("replica_announced") != "0" =>
        {
            "the Sentinels have not found it yet"
        }
        _ => return Ok(()),
    };
    Err(cause.into())
}

fn quorum_obstacle(primary: &Server) -> Option<String> {
    let voters: Vec<_> = voters(primary.info.as_ref().ok()?).collect();
    let votes = |info: &&Fields| {
        info.text("quorum_vouches") == "1" && voters.contains(&info.text("quorum_id"))
    };
    let left = primary.replicas.iter().flat_map(|replica| &replica.info).filter(votes).count();
    (!voters.is_empty() && 2 * left <= voters.len()).then(|| {
        format!(
            "Without the primary, only {left} of {} voters are left to elect one.",
            voters.len()
        )
    })
}

fn voters(info: &Fields) -> impl Iterator<Item = &str> {
    info.text("quorum_voters").split_terminator(',').filter_map(|voter| voter.split('@').next())
}
