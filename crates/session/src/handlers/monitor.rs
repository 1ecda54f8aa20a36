//! `MONITOR`.

use commands::{Args, Command, Error, Flags, Result, Spec};

use super::Handler;
use crate::{ClientId, Sessions};

pub fn commands() -> Vec<Command<Handler>> {
    vec![
        Spec::new("monitor", 1, "", "Shows each request as it runs.")
            .flags(Flags::ADMINISTRATION)
            .with(monitor),
    ]
}

fn monitor(sessions: &mut Sessions, id: ClientId, _: Args<'_>) -> Result {
    if !sessions.clients[id].may_block() {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    sessions.monitors.add(id);
    sessions.clients[id].ok()
}
