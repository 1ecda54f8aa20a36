//! The subcommands of `CLIENT` that list connections and close them.

use commands::{Args, Error, Flags, Result};
use session::{Client, ClientId};

use super::filter::{Filter, Purpose};
use super::{Ctx, Handler, client_row as row};
use crate::handler::{Rows, Serve};

const FILTERS: &str = "[ID id [id ...]] [TYPE type] [ADDR address] [LADDR address] [IP ip] \
    [USER user] [NAME name] [LIB-NAME name] [LIB-VER version] [FLAGS letters] [CAPA letters] [DB db] \
    [NOT-option value ...] [MAXAGE seconds] [IDLE seconds] [SKIPME yes | no]";

pub(super) fn commands() -> Rows<Handler> {
    vec![
        row("client|info", 2, "", "Describes this connection.").with_part(info),
        row("client|list", -2, FILTERS, "Describes connections.")
            .flags(Flags::ADMIN)
            .harmless_if(|_| true)
            .with_part(list),
        row(
            "client|kill",
            -3,
            FILTERS,
            "Closes connections, or the one whose address alone is given.",
        )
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
    let filter = Filter::parse(ctx, &args[2..], Purpose::List)?;
    let mut clients: Vec<_> =
        ctx.sessions.clients.iter().filter(|it| filter.matches(ctx, id, it)).collect();
    clients.sort_by_key(|client| client.id);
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
        true => Filter::of_address(args[2]),
        false => Filter::parse(ctx, &args[2..], Purpose::Kill)?,
    };
    // A Sentinel closes clients so that they look for the primary. Those of `primary-port` need not.
    let spares_portable = ctx.sessions.clients[id].is_named_as_sentinel();
    let is_doomed = |client: &&Client| {
        !(spares_portable && client.is_portable) && filter.matches(ctx, id, client)
    };
    let doomed: Vec<_> =
        ctx.sessions.clients.iter().filter(is_doomed).map(|client| client.id).collect();
    match doomed.len() {
        0 if is_old_form => return Err(Error::new("ERR No such client")),
        _ if is_old_form => ctx.sessions.clients[id].reply().ok(),
        count => ctx.sessions.clients[id].reply().count(count),
    }
    doomed.into_iter().for_each(|other| ctx.sessions.clients.dismiss(other));
    Ok(())
}
