//! Whether the group can spare a node now. What could not be seen is not counted on.

use observe::{Subject, Vantage, Verdict};
use wire::ReplId;
use wire::quorum::{MemberInfo, Status, Voter};

use super::survey::{Group, Server, Survey};
use super::verdict;
use crate::dial::Fields;

/// The server that would stop.
struct Leaver<'a> {
    is_primary: bool,
    /// `None` if it has not answered. It is then counted nowhere.
    info: Option<&'a Fields>,
}

pub fn judge(survey: &Survey, vantage: &Vantage) -> Verdict {
    let groups = survey.as_ref().map_err(|cause| format!("Can't look at {cause}."))?;
    let own_info = vantage.own_info(&vantage.start).map(Fields::parse);
    for group in groups {
        match &vantage.subject {
            Subject::Sentinel => check_sentinels(group, &vantage.start)?,
            Subject::Member { server } => {
                let found = group.servers().into_iter().find(|it| it.address == *server);
                let info = found.and_then(|found| found.info.as_ref().ok());
                check_servers(
                    group,
                    &Leaver { is_primary: group.primary.address == *server, info },
                )?;
                check_sentinels(group, &vantage.start)?;
            }
            Subject::Server { .. } => {
                let info = own_info.as_ref();
                let is_primary = info.is_some_and(|info| info.text("role") == "master");
                check_servers(group, &Leaver { is_primary, info })?;
            }
        }
    }
    Ok("The group can spare this node.".into())
}

fn check_servers(group: &Group, leaver: &Leaver<'_>) -> Result<(), String> {
    if leaver.is_primary {
        let obstacles = verdict::judge(group).obstacles;
        if !obstacles.is_empty() {
            return Err(format!(
                "This is the primary, and no failover would succeed. {}",
                obstacles.join(" ")
            ));
        }
    } else if let Some(obstacle) = verdict::primary_obstacle(group) {
        return Err(obstacle);
    }
    let primary = group.primary.info.as_ref().map_err(|it| format!("The primary {it}."))?;
    check_voters(group, primary, leaver)?;
    if leaver.is_primary { Ok(()) } else { check_min_replicas(group, primary, leaver) }
}

fn check_voters(group: &Group, primary: &Fields, leaver: &Leaver<'_>) -> Result<(), String> {
    let Some(MemberInfo { voters, .. }) = primary.quorum() else { return Ok(()) };
    let own_id = leaver.info.and_then(Fields::quorum).map(|own| own.id);
    let staying = voters.iter().filter(|voter| Some(voter.id) != own_id);
    let left = staying.filter(|voter| is_present(voter, group, primary)).count();
    if voters.is_majority(left) {
        return Ok(());
    }
    Err(format!(
        "Without this server, {left} of {} voters would be left, and a write needs {}.",
        voters.count(),
        voters.majority()
    ))
}

/// One that answers and will not say how it is, is taken at the primary's word.
fn is_present(voter: &Voter, group: &Group, primary: &Fields) -> bool {
    let address = voter.address.as_ref().and_then(wire::Address::of).map(|it| it.to_string());
    group.servers().into_iter().any(|server| match &server.info {
        Ok(info) => is_sound_voter(info, voter.id),
        Err(_) => Some(&server.address) == address.as_ref() && is_following(server, primary),
    })
}

fn is_sound_voter(info: &Fields, id: ReplId) -> bool {
    info.quorum().filter(|member| member.id == id).is_some_and(|member| {
        let is_following = member.status == Some(Status::Following) && is_linked(info);
        (member.has_majority() || is_following) && !is_stopping(info)
    })
}

fn check_min_replicas(group: &Group, primary: &Fields, leaver: &Leaver<'_>) -> Result<(), String> {
    let Some(good) = primary.number("min_slaves_good_slaves") else { return Ok(()) };
    let config = group.primary.config();
    let needed = config.and_then(|config| config.public.number("min-replicas-to-write"));
    let needed =
        needed.ok_or("The primary has a min-replicas-to-write, which this node may not read.")?;
    let left = good.saturating_sub(leaver.info.is_none_or(is_linked).into());
    if left >= needed {
        return Ok(());
    }
    Err(format!(
        "Without this server, the primary would have {left} replicas, and its min-replicas-to-write is {needed}."
    ))
}

fn check_sentinels(group: &Group, own: &str) -> Result<(), String> {
    let others = group.sentinels.iter().filter(|sentinel| sentinel.address != own);
    let views = others.flat_map(|sentinel| &sentinel.view);
    let left = views.filter(|view| view.can_vote && group.is_named_by(view)).count();
    let quorums = group.views().filter_map(|view| view.listings.primary.number("quorum"));
    let known = group.sentinels.len();
    let needed = (quorums.max().unwrap_or(1) as usize).max(known / 2 + 1);
    if left >= needed {
        return Ok(());
    }
    let name = group.name.as_deref().unwrap_or_default();
    Err(format!(
        "Without this node, {left} of the {known} Sentinels of {name} could agree to a failover, and {needed} must."
    ))
}

fn is_following(server: &Server, primary: &Fields) -> bool {
    let is_its_line = |line: &String| {
        let part = |name: &str| line.split(',').find_map(|part| part.strip_prefix(name));
        let address =
            part("ip=").zip(part("port=")).map(|(host, port)| crate::dial::join(host, port));
        part("state=") == Some("online") && address.as_ref() == Some(&server.address)
    };
    server.info.as_ref().is_err_and(|failure| !failure.is_down())
        && primary.0.values().any(is_its_line)
}

fn is_linked(info: &Fields) -> bool {
    info.text("master_link_status") == "up"
}

fn is_stopping(info: &Fields) -> bool {
    info.0.contains_key("shutdown_in_milliseconds")
}
