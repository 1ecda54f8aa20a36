//! The subcommands of `CLIENT` that change how connections are served.

use commands::{Arg, Args, Error, Flags, Result, parse_timeout_ms};

use super::client_row as row;
use crate::client::{ClientId, Replies};
use crate::introspection::help_row;
use crate::pause::{self, Purpose, Scope};
use crate::server::Server;
use crate::table::{Serve, ServerCommand};
use crate::waits;

pub(super) fn commands() -> Vec<ServerCommand> {
    vec![
        row("client|id", 2, "", "Returns this connection's number.").serve(client_id),
        row("client|getname", 2, "", "Returns this connection's name.").serve(get_name),
        row("client|setname", 3, "name", "Names this connection.").serve(set_name),
        row("client|setinfo", 4, "LIB-NAME name | LIB-VER version", "Names the client library.")
            .serve(set_info),
        row("client|reply", 3, "ON | OFF | SKIP", "Turns replies on or off.").serve(set_replies),
        super::row(
            "client|no-touch",
            3,
            "ON | OFF",
            "Keeps this connection's reads from counting as uses.",
        )
        .flags(Flags::NOSCRIPT | Flags::ANY_TIME)
        .serve(no_touch),
        row("client|no-evict", 3, "ON | OFF", "Exempts this connection from maxmemory-clients.")
            .flags(Flags::ADMIN)
            .serve(no_evict),
        row("client|pause", -3, "milliseconds [WRITE | ALL]", "Holds clients' requests back.")
            .flags(Flags::ADMIN)
            .serve(pause),
        row("client|unpause", 2, "", "Ends a CLIENT PAUSE.").flags(Flags::ADMIN).serve(unpause),
        row("client|unblock", -3, "id [TIMEOUT | ERROR]", "Ends another client's wait.")
            .flags(Flags::ADMIN)
            .serve(unblock),
        help_row("client|help"),
    ]
}

/// Takes only what cannot break a line of `CLIENT LIST` or of the log.
pub(super) fn parse_label(what: &str, value: &[u8]) -> Result<String> {
    if !value.iter().all(u8::is_ascii_graphic) {
        return Err(
            format!("ERR {what} cannot contain spaces, newlines or special characters.").into()
        );
    }
    Ok(String::from_utf8_lossy(value).into_owned())
}

fn client_id(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    server.clients[id].reply().count(id.number() as usize);
    Ok(())
}

fn get_name(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let client = &mut server.clients[id];
    client.output.reply().bulk_or_null(Some(&client.labels.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn set_name(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    server.clients[id].labels.name = parse_label("Client names", args[2])?;
    if args[2] == sentinel::CALLING_CARD.as_bytes() {
        server.replication.handle_sentinel();
    }
    server.ok(id)
}

fn set_info(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let labels = &mut server.clients[id].labels;
    let label = match args[2] {
        name if name.is("lib-name") => &mut labels.lib_name,
        name if name.is("lib-ver") => &mut labels.lib_version,
        name => return Err(Error::concat(&[b"ERR Unrecognized option '", name, b"'"])),
    };
    *label = parse_label(&String::from_utf8_lossy(args[2]), args[3])?;
    server.ok(id)
}

fn set_replies(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let replies = &mut server.clients[id].replies;
    if !args[2].is("SKIP") {
        *replies = if parse_switch(args[2])? { Replies::On } else { Replies::Off };
    } else if *replies != Replies::Off {
        *replies = Replies::Skipping(2);
    }
    server.ok(id)
}

fn no_touch(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    server.clients[id].no_touch = parse_switch(args[2])?;
    server.ok(id)
}

fn no_evict(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    server.clients[id].no_evict = parse_switch(args[2])?;
    server.ok(id)
}

fn parse_switch(arg: &[u8]) -> Result<bool> {
    if arg.is("ON") || arg.is("OFF") { Ok(arg.is("ON")) } else { Err(Error::SYNTAX) }
}

fn pause(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let scope = match args[3..] {
        [] => Scope::All,
        [mode] if mode.is("ALL") => Scope::All,
        [mode] if mode.is("WRITE") => Scope::Writes,
        [_] => return Err(Error::new("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let length = parse_timeout_ms(args[2], server.store.now())?.unwrap_or_default();
    server.pauses.begin(Purpose::Operator, scope, Some(server.clock.after(length)));
    server.ok(id)
}

fn unpause(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    pause::end(server, Purpose::Operator);
    server.ok(id)
}

fn unblock(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let error = match args[3..] {
        [] => None,
        [reason] if reason.is("TIMEOUT") => None,
        [reason] if reason.is("ERROR") => {
            Some(Error::new("UNBLOCKED client unblocked via CLIENT UNBLOCK"))
        }
        [_] => return Err(Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let is_waiting = |&other: &ClientId| {
        server.clients[other].wait.is_some_and(|wait| wait.reason.can_be_cut_short())
    };
    let target = server.clients.find(args[2].integer()?.cast_unsigned()).filter(is_waiting);
    if let Some(target) = target {
        waits::cut_short(server, target, error);
    }
    server.clients[id].reply().integer(target.is_some().into());
    Ok(())
}
