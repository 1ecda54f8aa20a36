//! The subcommands of `CLIENT` that list connections and close them.

use commands::{Arg, Args, Cursor, Error, Flags, Result};
use platform::hash::HashSet;
use session::{Client, ClientId, Kind};

use super::{Ctx, Handler, client_row as row};
use crate::access::Access;
use crate::clock::Clock;
use crate::handler::{Rows, Serve};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Normal,
    Subscriber,
    Replica,
    Primary,
}

/// Which clients `CLIENT KILL` closes. Each part that is set must match.
#[derive(Default)]
struct Filter<'a> {
    number: Option<u64>,
    class: Option<Class>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    user: Option<&'a [u8]>,
    min_age_secs: u64,
    spared: Option<ClientId>,
}

const KILL_SYNTAX: &str = "address | [ID id] [TYPE type] [ADDR address] [LADDR address] \
    [USER user] [MAXAGE seconds] [SKIPME yes | no]";

pub(super) fn commands() -> Rows<Handler> {
    vec![
        row("client|info", 2, "", "Describes this connection.").with_part(info),
        row("client|list", -2, "[TYPE type | ID id [id ...]]", "Describes connections.")
            .flags(Flags::ADMIN)
            .harmless_if(|_| true)
            .with_part(list),
        row("client|kill", -3, KILL_SYNTAX, "Closes connections.")
            .flags(Flags::ADMIN)
            .with_part(kill),
    ]
}

fn info(ctx: &mut Ctx<'_>, id: ClientId, _: Args<'_>) -> Result {
    let line = ctx.sessions.describe(&ctx.sessions.clients[id], ctx.process.clock.now()) + "\n";
    ctx.sessions.clients[id].reply().text(line);
    Ok(())
}

fn list(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let mut clients: Vec<_> = ctx.sessions.clients.iter().collect();
    clients.sort_by_key(|client| client.id);
    match &args[2..] {
        [] => {}
        [option, class] if option.is("TYPE") => {
            let class = Class::parse(class)?;
            clients.retain(|client| Class::of(client) == class);
        }
        [option, numbers @ ..] if option.is("ID") && !numbers.is_empty() => {
            let parse =
                |number: &&[u8]| number.integer_or(i64::MIN..=i64::MAX, "ERR Invalid client ID");
            let numbers = numbers.iter().map(parse).collect::<Result<HashSet<_>>>()?;
            clients.retain(|client| numbers.contains(&client.id.number().cast_signed()));
        }
        _ => return Err(Error::SYNTAX),
    }
    let text: String = clients
        .iter()
        .map(|client| ctx.sessions.describe(client, ctx.process.clock.now()) + "\n")
        .collect();
    ctx.sessions.clients[id].reply().text(text);
    Ok(())
}

fn kill(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let is_old_form = args.len() == 3;
    let filter = match is_old_form {
        true => Filter { peer: Some(args[2]), ..Filter::default() },
        false => Filter::parse(ctx.access, id, &args[2..])?,
    };
    let doomed =
        ctx.sessions.clients.iter().filter(|client| filter.matches(&ctx.process.clock, client));
    let doomed: Vec<_> = doomed.map(|client| client.id).collect();
    match doomed.len() {
        0 if is_old_form => return Err(Error::new("ERR No such client")),
        _ if is_old_form => ctx.sessions.clients[id].reply().ok(),
        count => ctx.sessions.clients[id].reply().count(count),
    }
    doomed.into_iter().for_each(|other| ctx.sessions.clients.dismiss(other));
    Ok(())
}

impl Class {
    fn of(client: &Client) -> Self {
        match client.kind {
            Kind::Primary => Self::Primary,
            Kind::Replica => Self::Replica,
            _ if client.is_subscriber => Self::Subscriber,
            _ => Self::Normal,
        }
    }

    fn parse(name: &[u8]) -> Result<Self> {
        match name.to_ascii_lowercase().as_slice() {
            b"normal" => Ok(Self::Normal),
            b"pubsub" => Ok(Self::Subscriber),
            b"replica" | b"slave" => Ok(Self::Replica),
            b"master" | b"primary" => Ok(Self::Primary),
            _ => Err(Error::concat(&[b"ERR Unknown client type '", name, b"'"])),
        }
    }
}

impl<'a> Filter<'a> {
    fn parse(access: &Access, caller: ClientId, args: Args<'a>) -> Result<Self> {
        let mut filter = Self { spared: Some(caller), ..Self::default() };
        let mut args = Cursor::new(args);
        while let Some(option) = args.next() {
            let value = args.value()?;
            let positive = |error| value.integer_or(1..=i64::MAX, error).map(i64::cast_unsigned);
            match option.to_ascii_lowercase().as_slice() {
                b"id" => filter.number = Some(positive("ERR client-id should be greater than 0")?),
                b"type" => filter.class = Some(Class::parse(value)?),
                b"addr" => filter.peer = Some(value),
                b"laddr" => filter.local = Some(value),
                b"user" if access.has_user(value) => filter.user = Some(value),
                b"user" => return Err(Error::concat(&[b"ERR No such user '", value, b"'"])),
                b"maxage" => {
                    value.integer_or(
                        i64::MIN..=i64::MAX,
                        "ERR maxage is not an integer or out of range",
                    )?;
                    filter.min_age_secs = positive("ERR maxage should be greater than 0")?;
                }
                b"skipme" if value.is("yes") => filter.spared = Some(caller),
                b"skipme" if value.is("no") => filter.spared = None,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, clock: &Clock, client: &Client) -> bool {
        let Some(socket) = &client.socket else { return false };
        self.spared != Some(client.id)
            && self.number.is_none_or(|number| number == client.id.number())
            && self.class.is_none_or(|class| class == Class::of(client))
            && self.peer.is_none_or(|peer| peer == socket.peer.to_string().as_bytes())
            && self.local.is_none_or(|local| local == socket.local.to_string().as_bytes())
            && self.user.is_none_or(|user| user == client.login.user_name())
            && (clock.now() - client.created).as_secs() >= self.min_age_secs
    }
}
