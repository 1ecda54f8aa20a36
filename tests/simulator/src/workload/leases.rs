//! A client that keeps leases in the fields of one hash, each with an expiry of its own.

use std::io;

use resp_codec::Frame;

use super::Session;
use crate::checks::{Breach, Fact, JOBS, Manner};
use crate::client::request;
use crate::plan::pick;
use crate::run::state;

const HOLDERS: u8 = 6;
/// Some end during a fault, and some outlive every restart.
const LIFETIMES_MS: [u32; 4] = [50, 700, 4000, 3_600_000];

/// Every write leaves its field with an expiry. So a field without one has lost it on its way through
/// a file or a stream.
pub fn renew(session: &mut Session) -> io::Result<()> {
    let value = state(|state| state.ledger.new_value(Manner::Plain));
    let [field, other] = [(); 2].map(|()| format!("FIELDS 1 h{}", session.rng.u8(..HOLDERS)));
    let (name, lifetime) = (&field["FIELDS 1 ".len()..], pick(&mut session.rng, &LIFETIMES_MS));
    let writes = match session.rng.u8(..4) {
        0 => vec![format!("HSETEX leases PX {lifetime} {field} 1")],
        1 => vec![format!("HGETEX leases PX {lifetime} {field}")],
        2 => vec![format!("HGETDEL leases {field}")],
        _ => vec![
            format!("HINCRBYFLOAT leases {name} 0.5"),
            format!("HPEXPIRE leases {lifetime} NX {field}"),
        ],
    };
    let mut lines = vec!["MULTI".to_owned(), format!("RPUSH {JOBS} {value}")];
    lines.extend(writes);
    lines.extend([format!("HPTTL leases {other}"), "EXEC".to_owned()]);
    session.client.send(&lines.iter().map(|line| request(line)).collect::<Vec<_>>())?;
    let mut outcome = Frame::Null;
    for _ in &lines {
        outcome = session.reply()?;
    }
    session.witness(Fact::Queued(value));

    let time_left = outcome.as_array().and_then(|replies| replies.last()?.as_array()?.first());
    if time_left.and_then(Frame::as_integer).is_none_or(|time_left| time_left == -1) {
        let detail = format!("{} says {time_left:?} to HPTTL", session.server.name());
        state(|state| state.ledger.note_anomaly(Breach::WrongData, detail));
    }
    Ok(())
}
