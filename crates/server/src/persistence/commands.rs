//! The commands that save.

use commands::{Arg, Args, Categories, Error, Flags, Result, Spec, in_group};
use log::info;
use session::ClientId;

use super::job::Purpose;
use super::{Ctx, Handler, Persistence, aof, job, saving};
use crate::handler::{Rows, Serve};

const ALREADY_SAVING: Error = Error::new("ERR Background save already in progress");

pub(crate) fn commands() -> Rows<Handler> {
    let saving = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_ASYNC_LOADING | Flags::NO_DATA;
    let rows: Rows<Handler> = vec![
        Spec::new("save", 1, "", "Saves the RDB file while all clients wait.")
            .flags(saving | Flags::NO_MULTI)
            .with_part(save),
        Spec::new("bgsave", -1, "[SCHEDULE | CANCEL]", "Saves the RDB file in the background.")
            .flags(saving)
            .with_part(bgsave),
        Spec::new("bgrewriteaof", 1, "", "Rewrites the AOF in the background.")
            .flags(saving)
            .with_part(bgrewriteaof),
        Spec::new("lastsave", 1, "", "Returns the Unix time of the last save.")
            .flags(Flags::ANY_TIME | Flags::FAST | Flags::NO_DATA)
            .acl(Categories::ADMIN | Categories::DANGEROUS)
            .with_part(lastsave),
    ];
    in_group("server", rows)
}

fn running(persistence: &Persistence) -> Option<Purpose> {
    persistence.job.as_ref().map(|job| job.purpose)
}

fn save(ctx: &mut Ctx<'_>, id: ClientId, _: Args<'_>) -> Result {
    if matches!(running(ctx.persistence), Some(Purpose::Save { .. })) {
        return Err(ALREADY_SAVING);
    }
    saving::save_now(ctx).map_err(|error| format!("ERR {error}"))?;
    ctx.clients[id].ok()
}

fn bgsave(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let may_wait = match args[1..] {
        [] => false,
        [word] if word.is("SCHEDULE") => true,
        [word] if word.is("CANCEL") => return cancel_save(ctx, id),
        _ => return Err(Error::SYNTAX),
    };
    // In the middle of a transaction, the data is in a state that nobody may see.
    let in_transaction = !ctx.clients[id].may_block();
    let status = match running(ctx.persistence) {
        Some(purpose) if purpose != Purpose::Rewrite => return Err(ALREADY_SAVING),
        Some(Purpose::Rewrite) if !may_wait && !in_transaction => {
            return Err(Error::new(
                "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE \
                 SCHEDULE in order to schedule a BGSAVE whenever possible.",
            ));
        }
        None if !in_transaction => {
            saving::save_in_background(ctx).map_err(|error| format!("ERR {error}"))?;
            "Background saving started"
        }
        _ => {
            ctx.persistence.saves.is_scheduled = true;
            "Background saving scheduled"
        }
    };
    ctx.clients[id].reply().simple(status);
    Ok(())
}

fn cancel_save(ctx: &mut Ctx<'_>, id: ClientId) -> Result {
    let status = if job::cancel_if(ctx, |purpose| matches!(purpose, Purpose::Save { .. })) {
        info!("The background save is cancelled, at a client's request");
        "Background saving cancelled"
    } else if std::mem::take(&mut ctx.persistence.saves.is_scheduled) {
        "Scheduled background saving cancelled"
    } else {
        return Err(Error::new("ERR Background saving is currently not in progress or scheduled"));
    };
    ctx.clients[id].reply().simple(status);
    Ok(())
}

fn bgrewriteaof(ctx: &mut Ctx<'_>, id: ClientId, _: Args<'_>) -> Result {
    let status = match running(ctx.persistence) {
        Some(Purpose::Rewrite) => {
            return Err(Error::new(
                "ERR Background append only file rewriting already in progress",
            ));
        }
        None if ctx.clients[id].may_block() && !ctx.replication.has_logged_tail() => {
            let failure = |error| format!("ERR Can't execute an AOF background rewriting: {error}");
            aof::rewrite(ctx).map_err(failure)?;
            "Background append only file rewriting started"
        }
        _ => {
            ctx.persistence.aof.rewrites.schedule();
            "Background append only file rewriting scheduled"
        }
    };
    ctx.clients[id].reply().simple(status);
    Ok(())
}

fn lastsave(ctx: &mut Ctx<'_>, id: ClientId, _: Args<'_>) -> Result {
    ctx.clients[id].reply().integer(ctx.persistence.saves.saved_at_unix.as_secs());
    Ok(())
}
