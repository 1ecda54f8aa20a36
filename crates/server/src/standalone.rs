//! Commands of cluster mode and modules, answered as by a server that uses neither.

use commands::{Args, Categories, Command, Error, Flags, Result, Spec, in_group};
use session::Client;

use crate::handler::{Borrows, Rows, Serve};
use crate::introspection::help_row;
use crate::process::Process;

const NO_CLUSTER: &str = "Fails, since there is no cluster mode.";

pub(crate) fn commands<H>() -> Rows<H> {
    let routing = |name| {
        Spec::new(name, 1, "", NO_CLUSTER)
            .flags(Flags::FAST | Flags::NO_DATA)
            .acl(Categories::CONNECTION)
    };
    let mut cluster = vec![
        Spec::new("cluster", -2, "", NO_CLUSTER).container(),
        routing("asking").with_client(refuse),
    ];
    cluster.extend(cluster_subcommands());
    let change = |name, arity| {
        Spec::new(name, arity, "", "Fails, since modules cannot be loaded.")
            .flags(Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_ASYNC_LOADING | Flags::NO_DATA)
            .with_client(refuse_module)
    };
    let modules = vec![
        Spec::new("module", -2, "", "Reports on modules.").container(),
        Spec::new("module|list", 2, "", "Returns an empty list, since modules cannot be loaded.")
            .flags(Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_DATA)
            .with_client(list_modules),
        change("module|load", -3),
        change("module|loadex", -3),
        change("module|unload", 3),
        help_row("module|help"),
    ];
    in_group("cluster", cluster).into_iter().chain(in_group("server", modules)).collect()
}

/// Each has a row, since ACL rules name them one by one, and reach them through their categories.
fn cluster_subcommands<H>() -> impl Iterator<Item = Command<Borrows<H>>> {
    let query = Flags::STALE;
    let admin = query | Flags::ADMIN;
    let change = admin | Flags::NO_ASYNC_LOADING;
    let rows = [
        ("cluster|addslots", -3, change),
        ("cluster|addslotsrange", -4, change),
        ("cluster|bumpepoch", 2, change),
        ("cluster|cancelslotmigrations", 2, change),
        ("cluster|count-failure-reports", 3, admin),
        ("cluster|countkeysinslot", 3, query),
        ("cluster|delslots", -3, change),
        ("cluster|delslotsrange", -4, change),
        ("cluster|failover", -2, change),
        ("cluster|flushslot", -3, change),
        ("cluster|flushslots", 2, change),
        ("cluster|forget", 3, change),
        ("cluster|getkeysinslot", 4, query),
        ("cluster|getslotmigrations", 2, admin),
        ("cluster|help", 2, Flags::ANY_TIME),
        ("cluster|info", 2, query),
        ("cluster|keyslot", 3, query),
        ("cluster|links", 2, query),
        ("cluster|meet", -4, change),
        ("cluster|migrateslots", -4, change),
        ("cluster|migration", -4, change),
        ("cluster|myid", 2, query),
        ("cluster|myshardid", 2, query),
        ("cluster|nodes", 2, query),
        ("cluster|replicas", 3, admin),
        ("cluster|replicate", 3, change),
        ("cluster|reset", -2, admin | Flags::NOSCRIPT),
        ("cluster|saveconfig", 2, change),
        ("cluster|set-config-epoch", 3, change),
        ("cluster|setslot", -4, change),
        ("cluster|shards", 2, Flags::ANY_TIME),
        ("cluster|slaves", 3, admin),
        ("cluster|slot-stats", -4, Flags::ANY_TIME),
        ("cluster|slots", 2, Flags::ANY_TIME),
        ("cluster|syncslots", -3, change),
    ];
    rows.into_iter().map(|(name, arity, flags)| {
        Spec::new(name, arity, "", NO_CLUSTER).flags(flags | Flags::NO_DATA).with_client(refuse)
    })
}

fn refuse_module(_: &mut Client, _: &Process, _: Args<'_>) -> Result {
    Err(Error::new("ERR MODULE command not allowed. Regent does not load modules."))
}

fn refuse(_: &mut Client, _: &Process, _: Args<'_>) -> Result {
    Err(Error::new("ERR This instance has cluster support disabled"))
}

fn list_modules(client: &mut Client, _: &Process, _: Args<'_>) -> Result {
    client.reply().array(0);
    Ok(())
}
