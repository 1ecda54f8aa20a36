//! `CONFIG`.

mod apply;

use std::{io, mem};

use commands::{Args, Error, Flags, Result, Spec};
use config::{Enable, Mode, Rewrite, SetRules};
use log::{info, warn};

pub(crate) use self::apply::{check_support, derive, enter_directory, fit_max_clients};
use crate::client::{Client, ClientId};
use crate::introspection::help_row;
use crate::server::Server;
use crate::table::{Serve, ServerCommand};
use crate::{offload, persistence};

pub(crate) fn commands() -> Vec<ServerCommand> {
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary).flags(Flags::ADMINISTRATION)
    };
    vec![
        Spec::new("config", -2, "", "Reads and changes settings.").container(),
        row("config|get", -3, "pattern [pattern ...]", "Returns the settings that match.")
            .serve(get),
        row("config|set", -4, "name value [name value ...]", "Changes settings: all, or none.")
            .serve(set),
        row("config|rewrite", 2, "", "Saves the settings to the config file.")
            .serve(|server, id, _| save(server, id, rewrite(server))),
        row("config|resetstat", 2, "", "Sets the counters of INFO to zero.")
            .serve(reset_statistics),
        help_row("config|help"),
    ]
}

/// Whether an `enable-*` setting lets this client through.
pub(crate) fn is_enabled_for(setting: Enable, client: &Client) -> bool {
    match setting {
        Enable::No => false,
        Enable::Yes => true,
        Enable::Local => client.socket.as_ref().is_some_and(|socket| socket.peer.is_local()),
    }
}

/// What the config file should say now.
pub(crate) fn rewrite(server: &Server) -> Rewrite {
    Rewrite::new(server.identity.mode, &server.config)
        .replacing("user", server.access.config_lines(&server.config))
}

/// Answers the running command once the config file is rewritten.
pub(crate) fn save(server: &mut Server, id: ClientId, rewrite: Rewrite) -> Result {
    let path = server.identity.config_file.clone().filter(|_| server.identity.mode == Mode::Server);
    let path = path.ok_or(Error::new("ERR The server is running without a config file"))?;
    let report = |error: io::Error| {
        warn!("CONFIG REWRITE failed: {error}");
        Error::from(format!("ERR Rewriting config file: {error}"))
    };
    offload::reply_after(server, id, move || {
        rewrite.save(&path).map_err(report)?;
        info!("CONFIG REWRITE executed with success.");
        Ok(())
    });
    Ok(())
}

fn get(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let found = server.config.get(&args[2..]);
    let reply = server.clients[id].reply();
    reply.map(found.len());
    for (name, value) in found {
        reply.bulk(name.as_bytes());
        reply.bulk(value);
    }
    Ok(())
}

fn set(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::SYNTAX) };
    let pairs: Vec<_> = pairs.iter().map(|&[name, value]| (name, value)).collect();
    let rules = SetRules {
        allows_protected: is_enabled_for(
            server.config.enable_protected_configs,
            &server.clients[id],
        ),
        is_loading: server.persistence.is_loading_in_any_way(),
    };
    let update = server.config.with(&pairs, rules).map_err(|error| error.to_string())?;
    check_support(&update.config).map_err(|cause| format!("ERR CONFIG SET failed - {cause}"))?;
    let old = mem::replace(&mut server.config, update.config);
    for (index, hook) in update.hooks.iter().enumerate() {
        let Err(cause) = apply::run(server, hook.apply) else { continue };
        server.config = old;
        for hook in &update.hooks[..=index] {
            if let Err(cause) = apply::run(server, hook.apply) {
                warn!("Could not restore '{}' after a failed CONFIG SET: {cause}", hook.setting);
            }
        }
        return Err(hook.failed(cause).to_string().into());
    }
    derive(server);
    server.clients[id].reply().ok();
    Ok(())
}

fn reset_statistics(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    server.stats.reset();
    server.store.reset_statistics();
    server.replication.reset_statistics();
    persistence::reset_statistics(server);
    server.clients[id].reply().ok();
    Ok(())
}
