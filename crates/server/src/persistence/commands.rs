//! The commands that save.

use commands::{Arg, Args, Categories, Error, Flags, Result, Spec, in_group};

use super::job::Purpose;
use super::{aof, saving};
use crate::client::ClientId;
use crate::server::Server;
use crate::table::{Serve, ServerCommand};

const ALREADY_SAVING: Error = Error::new("ERR Background save already in progress");

pub(crate) fn commands() -> Vec<ServerCommand> {
    let saving = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_ASYNC_LOADING;
    let rows = vec![
        Spec::new("save", 1, "", "Saves the RDB file while all clients wait.")
            .flags(saving | Flags::NO_MULTI)
            .serve(save),
        Spec::new("bgsave", -1, "[SCHEDULE]", "Saves the RDB file in the background.")
            .flags(saving)
            .serve(bgsave),
        Spec::new("bgrewriteaof", 1, "", "Rewrites the AOF in the background.")
            .flags(saving)
            .serve(bgrewriteaof),
        Spec::new("lastsave", 1, "", "Returns the Unix time of the last save.")
            .flags(Flags::ANY_TIME | Flags::FAST)
            .acl(Categories::ADMIN | Categories::DANGEROUS)
            .serve(lastsave),
    ];
    in_group("server", rows)
}

fn running(server: &Server) -> Option<Purpose> {
    server.persistence.job.as_ref().map(|job| job.purpose)
}

fn save(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    if matches!(running(server), Some(Purpose::Save { .. })) {
        return Err(ALREADY_SAVING);
    }
    saving::save_now(server).map_err(|error| format!("ERR {error}"))?;
    server.ok(id)
}

fn bgsave(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let may_wait = match args[1..] {
        [] => false,
        [word] if word.is("SCHEDULE") => true,
        _ => return Err(Error::SYNTAX),
    };
    // In the middle of a transaction, the data is in a state that nobody may see.
    let in_transaction = !server.clients[id].may_block();
    let status = match running(server) {
        Some(Purpose::Save { .. } | Purpose::Sockets) => return Err(ALREADY_SAVING),
        Some(Purpose::Rewrite) if !may_wait && !in_transaction => {
            return Err(Error::new(
                "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE \
                 SCHEDULE in order to schedule a BGSAVE whenever possible.",
            ));
        }
        None if !in_transaction => {
            saving::save_in_background(server, false).map_err(|error| format!("ERR {error}"))?;
            "Background saving started"
        }
        _ => {
            server.persistence.saves.is_scheduled = true;
            "Background saving scheduled"
        }
    };
    server.clients[id].reply().simple(status);
    Ok(())
}

fn bgrewriteaof(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let status = match running(server) {
        Some(Purpose::Rewrite) => {
            return Err(Error::new(
                "ERR Background append only file rewriting already in progress",
            ));
        }
        None if server.clients[id].may_block() => {
            let failure = |error| format!("ERR Can't execute an AOF background rewriting: {error}");
            aof::rewrite(server).map_err(failure)?;
            "Background append only file rewriting started"
        }
        _ => {
            server.persistence.aof.rewrites.schedule();
            "Background append only file rewriting scheduled"
        }
    };
    server.clients[id].reply().simple(status);
    Ok(())
}

fn lastsave(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    server.clients[id].reply().integer(server.persistence.saves.saved_at_unix.as_secs());
    Ok(())
}
