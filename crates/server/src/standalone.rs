//! Commands of cluster mode and modules, answered as by a server that uses neither.

use commands::{Args, Categories, Error, Flags, Result, Spec, in_group};

use crate::client::ClientId;
use crate::introspection::help_row;
use crate::server::Server;
use crate::table::{Serve, ServerCommand};

pub(crate) fn commands() -> Vec<ServerCommand> {
    let summary = "Fails, since there is no cluster mode.";
    let routing =
        |name| Spec::new(name, 1, "", summary).flags(Flags::FAST).acl(Categories::CONNECTION);
    let cluster = vec![
        Spec::new("cluster", -2, "subcommand [argument ...]", summary).serve(refuse),
        routing("asking").serve(refuse),
        routing("readonly").flags(Flags::ANY_TIME).serve(refuse),
        routing("readwrite").flags(Flags::ANY_TIME).serve(refuse),
    ];
    let modules = vec![
        Spec::new("module", -2, "", "Reports on modules.").container(),
        Spec::new("module|list", 2, "", "Returns an empty list, since modules cannot be loaded.")
            .flags(Flags::ADMIN | Flags::NOSCRIPT)
            .serve(list_modules),
        help_row("module|help"),
    ];
    in_group("cluster", cluster).into_iter().chain(in_group("server", modules)).collect()
}

fn refuse(_: &mut Server, _: ClientId, _: Args<'_>) -> Result {
    Err(Error::new("ERR This instance has cluster support disabled"))
}

fn list_modules(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    server.clients[id].reply().array(0);
    Ok(())
}
