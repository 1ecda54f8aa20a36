//! What an operator should know, or do, about a quorum that could not prove its data.

use super::dial::Fields;
use super::survey::Group;
use super::verdict::voters;

/// An epoch's two numbers, and then an offset.
type Position = ((u64, u64), u64);

struct Member<'a> {
    address: &'a str,
    info: &'a Fields,
    position: Position,
}

/// The one command to run, where, and at what cost. `None` unless the group may need it.
pub fn advice(group: &Group) -> Option<String> {
    let members = members(group);
    let best = members
        .iter()
        .max_by_key(|it| (it.position, it.info.text("role") == "master", it.vouches()))?;
    let latest = members.iter().filter(|it| voters(it.info).next().is_some());
    let latest = latest.max_by_key(|it| it.position);
    let voters: Vec<_> = latest.into_iter().flat_map(|it| voters(it.info)).collect();
    let count_voters = |is_meant: &dyn Fn(&Member) -> bool| {
        let has = |id: &&&str| members.iter().any(|it| it.id() == **id && is_meant(it));
        voters.iter().filter(has).count()
    };
    let has_status =
        |names: &[&str]| members.iter().any(|it| names.contains(&it.info.text("quorum_status")));
    let vouching = count_voters(&|it| it.vouches());
    let present = count_voters(&|_| true);
    let recovering = count_voters(&|it| !it.info.text("quorum_recovers_with").is_empty());

    let is_founding = members.iter().all(|it| it.group().is_empty());
    // A voter that has forgotten learns again from a primary.
    let has_majority = 2 * if has_status(&["stalled"]) { present } else { vouching } > voters.len();
    let recovers = !voters.is_empty() && recovering == voters.len();
    if is_founding || has_status(&["leading", "interim"]) || has_majority || recovers {
        return None;
    }
    let Member { address, position: ((ballot, handover), offset), .. } = best;
    let absent: Vec<_> = group.servers().into_iter().filter(|it| it.info.is_err()).collect();
    let absent: Vec<_> = absent.iter().map(|it| it.address.as_str()).collect();
    let (first, holders) = match absent.is_empty() {
        true => (String::new(), "lost with the other servers' data".to_owned()),
        false => (
            format!(" Start {} again if you can. Otherwise:", absent.join(" and ")),
            format!("held only by {}, or lost", absent.join(" and ")),
        ),
    };
    Some(format!(
        "No majority of the voters can prove its data.{first} Run QUORUM FORCE on {address}, which has the most: epoch {ballot}.{handover}, offset {offset}. That gives up any later write, which is {holders}."
    ))
}

/// It stands until the next election.
pub fn loss_warning(group: &Group) -> Option<String> {
    let info = group.primary.info.as_ref().ok()?;
    let lossy = info.0.get("quorum_lossy_epoch")?;
    (epoch(lossy)?.0 == epoch(info.text("quorum_epoch"))?.0).then(|| {
        format!(
            "Epoch {lossy} began without a majority that could prove its data, so acknowledged writes may have been lost. A server that returns with more sets it aside."
        )
    })
}

impl Member<'_> {
    fn id(&self) -> &str {
        self.info.text("quorum_id")
    }

    fn vouches(&self) -> bool {
        self.info.text("quorum_vouches") == "1"
    }

    /// Its own, or the one that it has been told of.
    fn group(&self) -> &str {
        let known = self.info.0.get("quorum_known_group");
        known.map_or(self.info.text("quorum_group"), String::as_str)
    }
}

fn members(group: &Group) -> Vec<Member<'_>> {
    let members = group.servers().into_iter().filter_map(|server| {
        let info = server.info.as_ref().ok()?;
        let offset = info.number("quorum_offset").or(info.number("master_repl_offset"))?;
        let position = (epoch(info.text("quorum_epoch"))?, offset);
        Some(Member { address: &server.address, info, position })
    });
    members.collect()
}

fn epoch(text: &str) -> Option<(u64, u64)> {
    let (ballot, handover) = text.split_once('.')?;
    ballot.parse().ok().zip(handover.parse().ok())
}
