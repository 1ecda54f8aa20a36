//! Appending unique values to lists, and reading them. Each reply gives a value's place, so the order
//! of all requests can be checked against one list at the end.

use std::io;
use std::time::Duration;

use resp_codec::Frame;

use super::{Habit, Session};
use crate::checks::{Breach, DONE, Fact, JOBS, LISTS, MARKS, Manner};
use crate::client::{Request, is_primary, request, strings};
use crate::kernel::clock;
use crate::plan::pick;
use crate::run::{plan, state};
use crate::{report, site};

pub const CHANNEL: &str = "appends";
const SCRIPT: &str = "
local place = redis.call('RPUSH', KEYS[1], ARGV[1])
redis.call('SADD', KEYS[2], ARGV[1])
redis.call('PUBLISH', ARGV[2], KEYS[1] .. ' ' .. place .. ' ' .. ARGV[1])
return place";

/// Several turns of a loop that a crowd keeps busy.
const MAX_CALM_WAIT: Duration = Duration::from_secs(1);

/// One append that has been sent.
struct Append {
    list: &'static str,
    value: String,
    manner: Manner,
    /// How long the list had been shown to be by then.
    floor: usize,
}

pub fn append_or_read(session: &mut Session) -> io::Result<()> {
    match session.rng.u8(..10) {
        0..=2 => read(session).map(drop),
        3 if !plan().has_quorum() => wait_for_replicas(session),
        4 if plan().habits.contains(&Habit::TakesJobs) => add_job(session),
        5 => {
            let line =
                format!("SET brief:{} 1 PX {}", session.rng.u8(..20), session.rng.u16(1..2000));
            session.call(request(&line)).map(drop)
        }
        6 => append(session, 8),
        _ => append(session, 1),
    }
}

fn append(session: &mut Session, depth: usize) -> io::Result<()> {
    let appends: Vec<_> = (0..depth).map(|_| Append::new(session)).collect();
    let requests: Vec<_> = appends.iter().flat_map(Append::requests).collect();
    session.client.send(&requests)?;
    for append in appends {
        let mut reply = await_reply(session)?;
        // A transaction's outcome is in its last reply, and the cause of a refusal in an earlier one.
        for _ in 1..append.requests().len() {
            let earlier = std::mem::replace(&mut reply, await_reply(session)?);
            let _the_last_says_so_too = session.unless_refused(earlier);
        }
        if reply.as_error().is_some() {
            state(|state| state.ledger.note_refusal(&append.value));
        }
        let reply = session.unless_refused(reply)?;
        let place = reply.as_array().map_or(&reply, |results| &results[0]);
        let place = session.unless_refused(place.clone())?.as_integer().expect("a length") as usize;
        let Append { list, value, floor, .. } = append;
        state(|state| state.ledger.check_order(list, floor + 1, place, session.server));
        session.witness(Fact::At { list, place, value });
        session.last_write_at = clock::now();
    }
    Ok(())
}

/// Without a quorum, a write waits for nothing but its own server's disk.
fn await_reply(session: &mut Session) -> io::Result<Frame> {
    let asked_at = clock::now();
    let reply = session.client.reply();
    let waited = clock::now() - asked_at;
    if waited > MAX_CALM_WAIT && !plan().has_quorum() && state(|state| state.storm.is_calm()) {
        let name = session.server.name();
        report::fail(Breach::Starvation, format_args!("{name} held a write for {waited:.1?}"));
    }
    reply
}

/// Reads the last value of a list, and now and then moves on to another replica.
pub fn read_replica(session: &mut Session) -> io::Result<()> {
    let list = pick(&mut session.rng, &LISTS);
    let lines = ["MULTI", &format!("LLEN {list}"), &format!("LINDEX {list} -1"), "EXEC"];
    session.client.send(&lines.map(request))?;
    let replies = lines.iter().map(|_| session.reply()).collect::<io::Result<Vec<_>>>()?;
    if let Some([Frame::Integer(len @ 1..), last]) = replies[lines.len() - 1].as_array() {
        let value = last.as_str().expect("the list is not empty").to_owned();
        session.witness(Fact::At { list, place: *len as usize, value });
    }
    match session.rng.u8(..3) {
        0 => Err(io::Error::other("it moves on")),
        _ => Ok(()),
    }
}

/// Reads the end of a list. Returns its length, if it was the primary that answered.
fn read(session: &mut Session) -> io::Result<Option<usize>> {
    let list = pick(&mut session.rng, &LISTS);
    read_list(session, list)
}

pub fn read_list(session: &mut Session, list: &'static str) -> io::Result<Option<usize>> {
    let floor = state(|state| state.ledger.floor(list));
    let start = floor.saturating_sub(3);
    let range = request(&format!("LRANGE {list} {start} -1"));
    session.client.send(&[request("ROLE"), range, request("ROLE")])?;
    let was_primary = is_primary(&session.reply()?);
    let values = strings(&session.reply()?);
    let len = if values.is_empty() { 0 } else { start + values.len() };
    if let Some(value) = values.last().cloned() {
        session.witness(Fact::At { list, place: len, value });
    }
    if !(is_primary(&session.reply()?) && was_primary) {
        return Ok(None);
    }
    state(|state| state.ledger.check_order(list, floor, len, session.server));
    Ok(Some(len))
}

/// If every other server confirms them, this connection's writes have no excuse for getting lost.
fn wait_for_replicas(session: &mut Session) -> io::Result<()> {
    let others = site::servers().len() - 1;
    let reply = session.client.call(&format!("WAIT {others} 100"))?;
    if reply == Frame::Integer(others as i64) {
        state(|state| state.ledger.note_copied(session.id(), session.last_write_at));
    }
    Ok(())
}

fn add_job(session: &mut Session) -> io::Result<()> {
    let value = state(|state| state.ledger.new_value(Manner::Plain));
    session.call(request(&format!("RPUSH {JOBS} {value}")))?;
    session.witness(Fact::Queued(value));
    Ok(())
}

pub fn take_job(session: &mut Session) -> io::Result<()> {
    let reply = session.call(request(&format!("BLMOVE {JOBS} {DONE} LEFT RIGHT 0.5")))?;
    if let Some(value) = reply.as_str() {
        session.witness(Fact::Taken(value.to_owned()));
    }
    Ok(())
}

impl Append {
    fn new(session: &mut Session) -> Self {
        let list = pick(&mut session.rng, &LISTS);
        let manner = pick(&mut session.rng, &[Manner::Plain, Manner::Transaction, Manner::Script]);
        state(|state| {
            let value = state.ledger.new_value(manner);
            Self { list, value, manner, floor: state.ledger.floor(list) }
        })
    }

    fn requests(&self) -> Vec<Request> {
        let Self { list, value, .. } = self;
        let push = request(&format!("RPUSH {list} {value}"));
        match self.manner {
            Manner::Plain => vec![push],
            Manner::Transaction => {
                vec![
                    request("MULTI"),
                    push,
                    request(&format!("SADD {MARKS} {value}")),
                    request("EXEC"),
                ]
            }
            Manner::Script => {
                vec![["EVAL", SCRIPT, "2", list, MARKS, value, CHANNEL].map(str::to_owned).into()]
            }
        }
    }
}
