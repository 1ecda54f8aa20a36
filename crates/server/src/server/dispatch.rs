//! Lending each handler what its row asks for.
//!
//! A part knows only its own type of handler. This is the one place that knows them all.

use commands::{Args, Command, Error, Result, Row, Spec};
use session::{ClientId, Sessions};

use crate::handler::{Borrows, Serve};
use crate::server::{Server, execution, roles};
use crate::store::Store;
use crate::{
    access, connection, group, metrics, persistence, relay, replication, scripts, sentinel,
};

/// The handler of any part.
#[derive(Clone, Copy)]
pub(super) enum Handler {
    Sessions(session::Handler),
    /// For a command that looks at keys without using them, and so has no effects.
    Keys(fn(&mut Sessions, &Store, ClientId, Args<'_>) -> Result),
    Publish(fn(&mut execution::PublishCtx<'_>, ClientId, Args<'_>) -> Result),
    Connection(connection::Handler),
    Access(access::Handler),
    Metrics(metrics::Handler),
    Scripts(scripts::Handler),
    Persistence(persistence::Handler),
    Replication(replication::Handler),
    Sentinel(sentinel::Handler),
    Group(group::Handler),
    Relay(relay::Handler),
    Server(ServerHandler),
}

/// Indexed by [`Row::id`]. A data command has its handler in its row, and a container has none.
pub(super) type Handlers = Vec<Option<Borrows<Handler>>>;

type ServerHandler = fn(&mut Server, ClientId, Args<'_>) -> Result;

pub(super) trait WithServer {
    /// For a command that runs other commands, or that reports on or changes the whole node.
    fn with_server(self, handler: ServerHandler) -> Command<Borrows<Handler>>;
}

impl WithServer for Spec {
    fn with_server(self, handler: ServerHandler) -> Command<Borrows<Handler>> {
        self.with_part(Handler::Server(handler))
    }
}

/// Runs the handler of a command that needs more than the data.
pub(super) fn run(server: &mut Server, id: ClientId, row: &Row, args: Args<'_>) -> Result {
    let handler = match server.handlers[row.id] {
        None => return Err(Error::wrong_arity(row.spec.name)),
        Some(Borrows::Client(run)) => {
            return run(&mut server.sessions.clients[id], &server.process, args);
        }
        Some(Borrows::Part(handler)) => handler,
    };
    match handler {
        Handler::Sessions(run) => run(&mut server.sessions, id, args),
        Handler::Keys(run) => run(&mut server.sessions, &server.store, id, args),
        Handler::Publish(run) => run(&mut server.publish(), id, args),
        Handler::Connection(run) => run(&mut server.connection(), id, args),
        Handler::Access(run) => run(&mut server.access(), id, args),
        Handler::Metrics(run) => run(&mut server.metrics(id), args),
        Handler::Scripts(run) => run(&mut server.scripts(id), args),
        Handler::Persistence(run) => run(&mut server.persistence(), id, args),
        Handler::Replication(run) => {
            let outcome = run(&mut server.replication(), id, args);
            roles::carry_out(server);
            outcome
        }
        Handler::Sentinel(run) => run(&mut server.sentinel(), id, args),
        Handler::Group(run) => {
            access::membership(&server.process)?;
            run(&mut server.group().expect("a server with the line has the driver"), id, args)
        }
        Handler::Relay(run) => {
            access::membership(&server.process)?;
            run(&mut server.relay().expect("a server with the line has the relay"), id, args)
        }
        Handler::Server(run) => run(server, id, args),
    }
}
