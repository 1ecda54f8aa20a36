//! The rows of the subcommands of `CLIENT` that control client-side caching.

use commands::{Categories, Command, Flags, Spec, Traits};

use super::Handler;
use crate::tracking;

const SYNTAX: &str = "ON | OFF [REDIRECT id] [PREFIX prefix] ... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]";

pub fn commands() -> Vec<Command<Handler>> {
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary)
            .flags(Flags::NOSCRIPT | Flags::ANY_TIME | Flags::SENTINEL | Flags::NO_DATA)
            .traits(Traits::KEEPS_CACHING_CHOICE)
            .acl(Categories::CONNECTION)
    };
    vec![
        row("client|tracking", -3, SYNTAX, "Asks to be told when cached keys change.").with(
            |sessions, id, args| {
                tracking::switch(&mut sessions.tracking, &mut sessions.clients, id, args)
            },
        ),
        row("client|caching", 3, "YES | NO", "Opts the next request in or out of tracking.").with(
            |sessions, id, args| {
                tracking::choose_caching(&mut sessions.tracking, &mut sessions.clients, id, args)
            },
        ),
        row("client|trackinginfo", 2, "", "Describes this connection's tracking.").with(
            |sessions, id, _| tracking::describe(&sessions.tracking, &mut sessions.clients[id]),
        ),
        row("client|getredir", 2, "", "Names the connection that gets this one's invalidations.")
            .with(|sessions, id, _| {
                tracking::tell_redirect(&sessions.tracking, &mut sessions.clients[id])
            }),
    ]
}
