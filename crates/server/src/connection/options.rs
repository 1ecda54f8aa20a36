//! The subcommands of `CLIENT` that change how connections are served.

use commands::{Arg, Args, Categories, Error, Flags, Result, Traits, parse_timeout_ms};
use session::pause::{Purpose, Scope};
use session::{Client, ClientId, Modes, Replies};

use super::{Ctx, Handler, client_row as row};
use crate::handler::{Rows, Serve};
use crate::introspection::{help, help_spec};
use crate::process::Process;

pub(super) fn commands() -> Rows<Handler> {
    // A Sentinel has no keys, and so lacks these.
    let key_switch = |name, summary| {
        super::row(name, 3, "ON | OFF", summary)
            .flags(Flags::NOSCRIPT | Flags::ANY_TIME)
            .traits(Traits::KEEPS_CACHING_CHOICE)
    };
    vec![
        row("client|id", 2, "", "Returns this connection's number.").with_client(client_id),
        row("client|getname", 2, "", "Returns this connection's name.").with_client(get_name),
        row("client|setinfo", 4, "LIB-NAME name | LIB-VER version", "Names the client library.")
            .with_client(set_info),
        row("client|reply", 3, "ON | OFF | SKIP", "Turns replies on or off.")
            .with_client(set_replies),
        key_switch("client|no-touch", "Keeps this connection's reads from counting as uses.")
            .with_client(no_touch),
        row(
            "client|capa",
            -3,
            "capability [capability ...]",
            "Says that this client follows -REDIRECT.",
        )
        .flags(Flags::ALLOW_BUSY)
        .with_client(add_capabilities),
        key_switch("client|import-source", "With import-mode, shows it expired keys.")
            .with_client(import_source),
        super::row("readonly", 1, "", "Has a replica answer reads, and not redirect them.")
            .flags(Flags::FAST | Flags::ANY_TIME)
            .with_client(|client, _, _| set_mode(client, Modes::READONLY, true)),
        super::row("readwrite", 1, "", "Undoes READONLY.")
            .flags(Flags::FAST | Flags::ANY_TIME)
            .with_client(|client, _, _| set_mode(client, Modes::READONLY, false)),
        row("client|no-evict", 3, "ON | OFF", "Exempts this connection from maxmemory-clients.")
            .flags(Flags::ADMIN)
            .with_client(no_evict),
        row("client|pause", -3, "milliseconds [WRITE | ALL]", "Holds clients' requests back.")
            .flags(Flags::ADMIN)
            .with_part(pause),
        row("client|unpause", 2, "", "Ends a CLIENT PAUSE.").flags(Flags::ADMIN).with_part(unpause),
        help_spec("client|help")
            .flags(Flags::SENTINEL)
            .traits(Traits::KEEPS_CACHING_CHOICE)
            .acl(Categories::CONNECTION)
            .with_client(help),
    ]
}

/// Takes only what cannot break a line of `CLIENT LIST` or of the log.
pub(crate) fn parse_label(what: &str, value: &[u8]) -> Result<String> {
    if !value.iter().all(u8::is_ascii_graphic) {
        return Err(
            format!("ERR {what} cannot contain spaces, newlines or special characters.").into()
        );
    }
    Ok(String::from_utf8_lossy(value).into_owned())
}

fn client_id(client: &mut Client, _: &Process, _: Args<'_>) -> Result {
    client.output.reply().count(client.id.number() as usize);
    Ok(())
}

fn get_name(client: &mut Client, _: &Process, _: Args<'_>) -> Result {
    client.output.reply().bulk_or_null(Some(&client.labels.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn set_info(client: &mut Client, _: &Process, args: Args<'_>) -> Result {
    let labels = &mut client.labels;
    let label = match args[2] {
        name if name.is("lib-name") => &mut labels.lib_name,
        name if name.is("lib-ver") => &mut labels.lib_version,
        name => return Err(Error::concat(&[b"ERR Unrecognized option '", name, b"'"])),
    };
    *label = parse_label(&String::from_utf8_lossy(args[2]), args[3])?;
    client.ok()
}

fn set_replies(client: &mut Client, _: &Process, args: Args<'_>) -> Result {
    let replies = &mut client.replies;
    if !args[2].is("SKIP") {
        *replies = if parse_switch(args[2])? { Replies::On } else { Replies::Off };
    } else if *replies != Replies::Off {
        *replies = Replies::Skipping(2);
    }
    client.ok()
}

fn no_touch(client: &mut Client, _: &Process, args: Args<'_>) -> Result {
    client.no_touch = parse_switch(args[2])?;
    client.ok()
}

fn no_evict(client: &mut Client, _: &Process, args: Args<'_>) -> Result {
    client.no_evict = parse_switch(args[2])?;
    client.ok()
}

/// Those that are unknown are passed over, so that a client can offer them to any server.
fn add_capabilities(client: &mut Client, _: &Process, args: Args<'_>) -> Result {
    if args[2..].iter().any(|capability| capability.is("redirect")) {
        client.modes |= Modes::REDIRECT;
    }
    client.ok()
}

fn import_source(client: &mut Client, process: &Process, args: Args<'_>) -> Result {
    if !process.config.import_mode && !args[2].is("OFF") {
        return Err(Error::new("ERR Server is not in import mode"));
    }
    set_mode(client, Modes::IMPORT_SOURCE, parse_switch(args[2])?)
}

fn set_mode(client: &mut Client, mode: Modes, is_on: bool) -> Result {
    client.modes.set(mode, is_on);
    client.ok()
}

fn parse_switch(arg: &[u8]) -> Result<bool> {
    if arg.is("ON") || arg.is("OFF") { Ok(arg.is("ON")) } else { Err(Error::SYNTAX) }
}

fn pause(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let scope = match args[3..] {
        [] => Scope::All,
        [mode] if mode.is("ALL") => Scope::All,
        [mode] if mode.is("WRITE") => Scope::Writes,
        [_] => return Err(Error::new("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let length = parse_timeout_ms(args[2], ctx.process.clock.unix_ms())?.unwrap_or_default();
    ctx.sessions.pauses.begin(Purpose::Operator, scope, Some(ctx.process.clock.after(length)));
    ctx.sessions.clients[id].ok()
}

fn unpause(ctx: &mut Ctx<'_>, id: ClientId, _: Args<'_>) -> Result {
    ctx.sessions.pauses.end(Purpose::Operator, &mut ctx.sessions.clients, ctx.process.clock.now());
    ctx.sessions.clients[id].ok()
}
