//! Commands of cluster mode and modules, answered as by a server that uses neither.

use commands::{Args, Categories, Error, Flags, Result, Spec, in_group};

use crate::front::client::Client;
use crate::introspection::help_row;
use crate::process::Process;
use crate::table::{Serve, ServerCommand};

pub(crate) fn commands() -> Vec<ServerCommand> {
    let summary = "Fails, since there is no cluster mode.";
    let routing = |name| {
        Spec::new(name, 1, "", summary)
            .flags(Flags::FAST | Flags::NO_DATA)
            .acl(Categories::CONNECTION)
    };
    let cluster = vec![
        Spec::new("cluster", -2, "subcommand [argument ...]", summary)
            .flags(Flags::NO_DATA)
            .with_client(refuse),
        routing("asking").with_client(refuse),
        routing("readonly").flags(Flags::ANY_TIME).with_client(refuse),
        routing("readwrite").flags(Flags::ANY_TIME).with_client(refuse),
    ];
    let modules = vec![
        Spec::new("module", -2, "", "Reports on modules.").container(),
        Spec::new("module|list", 2, "", "Returns an empty list, since modules cannot be loaded.")
            .flags(Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_DATA)
            .with_client(list_modules),
        help_row("module|help"),
    ];
    in_group("cluster", cluster).into_iter().chain(in_group("server", modules)).collect()
}

fn refuse(_: &mut Client, _: &Process, _: Args<'_>) -> Result {
    Err(Error::new("ERR This instance has cluster support disabled"))
}

fn list_modules(client: &mut Client, _: &Process, _: Args<'_>) -> Result {
    client.reply().array(0);
    Ok(())
}
