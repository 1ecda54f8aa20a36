//! The login of another member of the group, which needs no user.

use commands::{Args, Categories, Error, Flags, Result, Spec, Traits};
use event_loop::Endpoint;
use group::Listener;
use session::{Client, ClientId, Login};

use super::denials::{Denied, Reason};
use super::{Ctx, Handler};
use crate::handler::{Rows, Serve};
use crate::introspection::{help, help_spec};
use crate::process::{Membership, Process};

pub(super) fn commands() -> Rows<Handler> {
    let flags = Flags::NOSCRIPT | Flags::ANY_TIME | Flags::SENTINEL | Flags::NO_DATA;
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary)
            .flags(flags | Flags::FAST | Flags::NO_AUTH | Flags::ALLOW_BUSY | Flags::NO_MULTI)
            .flags(Flags::OWN_PORT)
            .traits(Traits::PROVES_MEMBERSHIP)
            .acl(Categories::CONNECTION)
    };
    vec![
        Spec::new("group", -2, "", "Is used between the members of a `group` line.")
            .flags(Flags::SENTINEL)
            .container(),
        row("group|challenge", 2, "", "Begins a member's login.").with_client(challenge),
        row(
            "group|prove",
            -8,
            "name id dialled route nonce proof [proof]",
            "Logs in as a member, and returns this one's own proof.",
        )
        .secret_if(|_, index| index > 6)
        .with_part(prove),
        help_spec("group|help").flags(Flags::SENTINEL).with_client(help),
    ]
}

pub(crate) fn membership(process: &Process) -> Result<&Membership> {
    process.membership.as_ref().ok_or(Error::new("ERR This server has no 'group' line"))
}

fn challenge(client: &mut Client, process: &Process, _: Args<'_>) -> Result {
    let challenge = membership(process)?.challenge(client.id.number());
    client.reply().simple(challenge.text());
    Ok(())
}

fn prove(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let own = membership(ctx.process)?;
    let socket = ctx.sessions.clients[id].socket.as_ref();
    let announced = ctx.process.config.announced_address();
    let listener = Listener {
        secrets: &own.secrets,
        name: &own.list.name,
        id: own.id,
        address: own.address.as_ref().or(announced.as_ref()),
        list: if own.address.is_some() { &own.list.members } else { &[] },
        local: match socket.map(|socket| socket.connection.local()) {
            Some(Ok(Endpoint::Tcp(local))) => Some(local),
            _ => None,
        },
    };
    let proof = listener.check(&own.challenge(id.number()), &args[2..]).inspect_err(|_| {
        let user = Login::MEMBER.user_name().to_vec();
        let denied =
            Denied { reason: Reason::Auth, object: b"GROUP", user: &user, is_scripted: false };
        ctx.access.denials.record(denied, ctx.sessions, &ctx.process.clock, id);
        if ctx.sessions.clients[id].login.is_shut_out() {
            ctx.sessions.clients.close_after_reply(id);
        }
    })?;
    let client = &mut ctx.sessions.clients[id];
    client.login = Login::MEMBER;
    client.reply().simple(&proof);
    Ok(())
}
