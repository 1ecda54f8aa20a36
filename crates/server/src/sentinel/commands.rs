//! The commands that only a Sentinel has, or that mean something else there.

use commands::{Args, Categories, Channels, Error, Flags, Result, Spec, in_group};
use sentinel::{HELLO_CHANNEL, Outcome, SUBCOMMANDS};
use session::ClientId;

use super::{Ctx, Handler};
use crate::handler::{Rows, Serve};
use crate::introspection::help_row;

const TAKE_PASSWORDS: [&str; 2] = ["sentinel|set", "sentinel|config"];

pub(crate) fn commands() -> Rows<Handler> {
    let mut rows: Rows<Handler> = vec![
        Spec::new("sentinel", -2, "", "Reports on groups, and steers them.")
            .flags(Flags::ADMIN)
            .container(),
        help_row("sentinel|help"),
        Spec::new("role", 1, "", "Names the groups that this Sentinel watches.")
            .flags(Flags::NOSCRIPT | Flags::ANY_TIME | Flags::FAST)
            .acl(Categories::ADMIN | Categories::DANGEROUS)
            .with_part(role),
        Spec::new("publish", 3, "channel message", "Takes another Sentinel's hello.")
            .flags(Flags::PUBSUB | Flags::ANY_TIME | Flags::FAST)
            .channels(Channels::First)
            .with_part(publish),
    ];
    for row in &SUBCOMMANDS {
        let mut spec = Spec::new(row.name, row.arity, row.syntax, row.summary).flags(Flags::ADMIN);
        if TAKE_PASSWORDS.contains(&row.name) {
            spec = spec.secret_if(|_, index| index > 1);
        }
        rows.push(spec.with_part(subcommand));
    }
    in_group("sentinel", rows)
}

fn subcommand(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let now = ctx.driver.time(&ctx.process.clock);
    let driver = &mut *ctx.driver;
    let client = &mut ctx.clients[id];
    if let Outcome::Deferred(ticket) = driver.machine.handle_command(now, args, client.reply())?
        && !client.is_silenced()
    {
        client.output.open_gap();
        driver.askers.insert(ticket, id);
    }
    Ok(())
}

fn role(ctx: &mut Ctx<'_>, id: ClientId, _: Args<'_>) -> Result {
    let names: Vec<_> = ctx.driver.machine.group_names().map(str::to_owned).collect();
    let reply = ctx.clients[id].reply();
    reply.array(2);
    reply.bulk("sentinel");
    reply.bulks(names);
    Ok(())
}

fn publish(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    if args[1] != HELLO_CHANNEL.as_bytes() {
        return Err(Error::new("ERR Only HELLO messages are accepted by Sentinel instances."));
    }
    let now = ctx.driver.time(&ctx.process.clock);
    ctx.driver.machine.handle_hello(now, args[2]);
    ctx.clients[id].reply().count(1);
    Ok(())
}
