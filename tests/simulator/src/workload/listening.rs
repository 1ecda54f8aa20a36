//! Clients that are told of changes: by messages, and by invalidations.

use std::io::{self, ErrorKind};

use super::Session;
use super::lists::{CHANNEL, read_list};
use crate::checks::{Breach, Fact, LISTS};
use crate::client::{request, strings};
use crate::run::{plan, state};

/// A message tells of an append, which must then not be lost.
pub fn hear_message(session: &mut Session) -> io::Result<()> {
    if session.memory.replace(0).is_none() {
        session.client.send(&[request(&format!("SUBSCRIBE {CHANNEL}"))])?;
    }
    session.client.send(&[request("PING")])?;
    loop {
        let frame = session.client.next_frame()?;
        match &strings(&session.unless_refused(frame)?)[..] {
            [kind, _, text] if kind == "message" => session.witness(parse_append(text)?),
            [kind, ..] if kind == "subscribe" => {}
            _ => return Ok(()),
        }
    }
}

fn parse_append(text: &str) -> io::Result<Fact> {
    let [list, place, value] = text.split(' ').collect::<Vec<_>>()[..] else {
        return Err(ErrorKind::InvalidData.into());
    };
    let list = LISTS.into_iter().find(|&name| name == list).expect("a script named a list");
    Ok(Fact::At { list, place: place.parse().expect("a length"), value: value.to_owned() })
}

/// It keeps the length of the first list. If that has been shown to be longer, and a later read of
/// another key is answered, then the invalidation must have come.
pub fn check_cache(session: &mut Session) -> io::Result<()> {
    let [cached_list, other_list] = LISTS;
    let Some(cached_len) = session.memory else {
        session.call(request("CLIENT TRACKING ON"))?;
        session.client.pushes.clear();
        // A list that is shorter than it has been shows no length.
        session.memory = read_list(session, cached_list)?.filter(|&len| len > 0);
        return Ok(());
    };
    let floor = state(|state| state.ledger.floor(cached_list));
    let is_current = read_list(session, other_list)?.is_some();
    let names_it = |push: &resp_codec::Frame| {
        let keys = &push.as_array().unwrap_or_default()[1];
        keys.as_array().is_none() || strings(keys).iter().any(|key| key == cached_list)
    };
    if session.client.pushes.iter().any(names_it) {
        session.memory = None;
    } else if is_current && floor > cached_len && plan().has_quorum() {
        let detail = format!("{} sent no invalidation of {cached_list}", session.server.name());
        state(|state| state.ledger.note_anomaly(Breach::StaleRead, detail));
    }
    Ok(())
}
