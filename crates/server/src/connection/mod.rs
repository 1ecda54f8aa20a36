//! The commands that set connections up, list them and close them.

mod filter;
mod listing;
mod options;

use commands::{Arg, Args, Categories, Cursor, Databases, Error, Flags, Result, Spec, Traits};
use config::Mode;
use resp_codec::Protocol;
use session::{Client, ClientId, Kind, Sessions};

pub(crate) use self::options::parse_label;
use crate::REDIS_VERSION;
use crate::access::Access;
use crate::handler::{Rows, Serve};
use crate::process::Process;

/// What these commands borrow, if their own client is not enough.
pub(crate) struct Ctx<'a> {
    pub sessions: &'a mut Sessions,
    pub access: &'a mut Access,
    pub process: &'a Process,
}

pub(crate) type Handler = fn(&mut Ctx<'_>, ClientId, Args<'_>) -> Result;

pub(crate) fn commands() -> Rows<Handler> {
    let quick = Flags::FAST | Flags::ANY_TIME;
    let opening = quick | Flags::NOSCRIPT | Flags::NO_AUTH | Flags::ALLOW_BUSY;
    let closing = opening | Flags::NOT_QUEUED | Flags::WHILE_SUBSCRIBED;
    let hello_syntax = "[protocol [AUTH user password] [SETNAME name]]";
    let mut rows: Rows<Handler> = vec![
        row("ping", -1, "[message]", "Answers PONG, or with the message.")
            .flags(Flags::FAST | Flags::SENTINEL | Flags::WHILE_SUBSCRIBED)
            .traits(Traits::PROBE)
            .with_client(ping),
        row("echo", 2, "message", "Answers with the message.").flags(quick).with_client(echo),
        row("select", 2, "index", "Switches to another database.")
            .flags(quick)
            .traits(Traits::SELECTS_DB)
            .databases(Databases::Arguments)
            .with_client(select),
        row("hello", -1, hello_syntax, "Chooses the protocol, and describes the server.")
            .flags(opening | Flags::SENTINEL)
            .secret_if(is_credential)
            .with_part(hello),
        row("quit", -1, "", "Closes the connection.")
            .flags(closing | Flags::SENTINEL)
            .with_part(quit),
        row("reset", 1, "", "Makes the connection as good as new.").flags(closing).with_part(reset),
        Spec::new("client", -2, "", "Inspects and controls connections.")
            .flags(Flags::SENTINEL)
            .container(),
    ];
    rows.extend(options::commands());
    rows.extend(listing::commands());
    rows
}

fn row(name: &'static str, arity: i32, syntax: &'static str, summary: &'static str) -> Spec {
    Spec::new(name, arity, syntax, summary).flags(Flags::NO_DATA).acl(Categories::CONNECTION)
}

/// The row of a subcommand of `CLIENT`.
pub(crate) fn client_row(
    name: &'static str,
    arity: i32,
    syntax: &'static str,
    summary: &'static str,
) -> Spec {
    row(name, arity, syntax, summary)
        .flags(Flags::NOSCRIPT | Flags::ANY_TIME | Flags::SENTINEL)
        .traits(Traits::KEEPS_CACHING_CHOICE)
}

fn ping(client: &mut Client, _: &Process, args: Args<'_>) -> Result {
    let is_listening = client.is_subscriber && !client.output.is_resp3();
    match args[1..] {
        [_, _, ..] => return Err(Error::wrong_arity("ping")),
        _ if is_listening => {
            client.reply().bulks([b"pong", args.get(1).copied().unwrap_or_default()])
        }
        [message] => client.reply().bulk(message),
        [] => client.reply().raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(client: &mut Client, _: &Process, args: Args<'_>) -> Result {
    client.reply().bulk(args[1]);
    Ok(())
}

fn select(client: &mut Client, process: &Process, args: Args<'_>) -> Result {
    let index = args[1].integer_in(i32::MIN.into()..=i32::MAX.into())?;
    let index = usize::try_from(index).ok().filter(|&index| index < process.config.databases);

    client.db = index.ok_or(Error::DB_OUT_OF_RANGE)?;
    client.reply().ok();
    Ok(())
}

fn hello(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let mut args = Cursor::new(&args[1..]);
    let not_a_number = "ERR Protocol version is not an integer or out of range";
    let version = args.next().map(|arg| arg.integer_or(i64::MIN..=i64::MAX, not_a_number));
    let protocol = match version.transpose()? {
        None => ctx.sessions.clients[id].reply().protocol(),
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        Some(_) => return Err(Error::new("NOPROTO unsupported protocol version")),
    };
    let mut credentials = None;
    let mut name = None;
    while let Some(option) = args.next() {
        if option.is("AUTH") && args.rest().len() >= 2 {
            credentials = Some((args.value()?, args.value()?));
        } else if option.is("SETNAME") && !args.is_empty() {
            name = Some(options::parse_label("Client names", args.value()?)?);
        } else {
            return Err(Error::concat(&[b"ERR Syntax error in HELLO option '", option, b"'"]));
        }
    }
    if let Some((user, password)) = credentials {
        ctx.access.authenticate(ctx.sessions, &ctx.process.clock, id, user, password)?;
    }
    let client = &mut ctx.sessions.clients[id];
    if !ctx.access.users.is_authenticated(&client.login) {
        return Err(Error::new(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
             select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        client.labels.name = name;
    }
    client.reply().set_protocol(protocol);
    describe_server(ctx.process, &mut ctx.sessions.clients[id]);
    Ok(())
}

/// The two words after `AUTH`.
fn is_credential(args: Args<'_>, index: usize) -> bool {
    (1..=2).any(|distance| index > distance && args[index - distance].is("AUTH"))
}

fn describe_server(process: &Process, client: &mut Client) {
    let has_role = process.identity.mode == Mode::Server;
    let id = client.id;
    let reply = client.reply();
    reply.map(6 + usize::from(has_role));
    for word in ["server", "redis", "version", REDIS_VERSION, "proto"] {
        reply.bulk(word);
    }
    reply.integer(if reply.is_resp3() { 3 } else { 2 });
    reply.bulk("id");
    reply.count(id.number() as usize);
    reply.bulk("mode");
    reply.bulk(process.identity.mode_name());
    if has_role {
        reply.bulk("role");
        reply.bulk(if process.config.replicaof.is_some() { "replica" } else { "master" });
    }
    reply.bulk("modules");
    reply.array(0);
}

fn quit(ctx: &mut Ctx<'_>, id: ClientId, _: Args<'_>) -> Result {
    ctx.sessions.clients[id].reply().ok();
    ctx.sessions.clients.close_after_reply(id);
    Ok(())
}

fn reset(ctx: &mut Ctx<'_>, id: ClientId, _: Args<'_>) -> Result {
    if ctx.sessions.clients[id].kind != Kind::Normal {
        return Err(Error::new("ERR can only reset normal client connections"));
    }
    ctx.sessions.reset(id, ctx.access.users.new_login());
    ctx.sessions.clients[id].reply().simple("RESET");
    Ok(())
}
