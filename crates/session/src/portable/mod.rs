//! A session as a value, which one node gives up and another takes up.
//!
//! What the second node cannot know, it assumes the worst of, in ways that clients already handle:
//!
//! - A watched key counts as changed, so the next `EXEC` fails as after any other writer.
//! - A client that tracks keys is told to drop all that it holds.
//! - A request that waits for a key runs again, with its whole time-out and a new place in line.
//!
//! The client gets a new ID, and misses what is published while it belongs to neither node.

mod format;
#[cfg(test)]
mod tests;

use commands::{Args, CommandTable, Flags, Row};
use replication::Offset;
use resp_codec::{Protocol, encode_request};

pub use self::format::DecodeError;
use crate::pubsub::Topic;
use crate::tracking::Choices;
use crate::transaction::Transaction;
use crate::{Client, ClientId, Closing, Kind, Labels, Login, Reason, Replies, Sessions, Users};

/// All that a client has set up, between two of its requests.
///
/// It has no password, and whoever imports it believes that the client has logged in. So it must be
/// taken only from a node that is trusted.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Session {
    user: Vec<u8>,
    has_authenticated: bool,
    protocol: Protocol,
    db: usize,
    labels: Labels,
    replies: Replies,
    no_evict: bool,
    no_touch: bool,
    modes: crate::Modes,
    wants_debugger: bool,
    is_monitor: bool,
    /// What `WAIT` waits for. It means the same only within one history of the data.
    written_offset: Offset,
    transaction: Option<Queued>,
    watched: Vec<(usize, Vec<u8>)>,
    subscriptions: Vec<(Topic, Vec<u8>)>,
    tracking: Option<Choices>,
    /// The requests that have not been answered, of which the last may be incomplete.
    input: Vec<u8>,
    /// The replies that have not been sent.
    output: Vec<u8>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct Queued {
    requests: Vec<Vec<Vec<u8>>>,
    is_spoilt: bool,
}

/// The node that takes a session up.
pub struct Importer<'a> {
    pub users: &'a Users,
    pub commands: &'static CommandTable,
    pub databases: usize,
    /// A row's flags, as changed by what a request's script declares.
    pub flags_of: &'a mut dyn FnMut(&Row, Args<'_>) -> Flags,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ExportError {
    #[error("it is a replica, a primary or the server itself")]
    NotAClient,
    #[error("it is closing")]
    Closing,
    /// This passes, so try again in a later turn.
    #[error("it awaits a reply that only this node can give")]
    Unanswered,
    #[error("its invalidations go to another connection")]
    Redirected,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ImportError {
    #[error("this node has no user '{}'", .0.escape_ascii())]
    UnknownUser(Vec<u8>),
    #[error("on this node, its user may not hear all that it listens to")]
    Forbidden,
    #[error("this node has no database {0}")]
    UnknownDatabase(usize),
    #[error("this node can't run the '{}' in its transaction", .0.escape_ascii())]
    UnknownCommand(Vec<u8>),
}

impl Sessions {
    /// A copy of the client's session. Once that is handed on, the client must be neither served
    /// nor written to here.
    pub fn export(&self, id: ClientId) -> Result<Session, ExportError> {
        let client = &self.clients[id];
        check_at_rest(client)?;
        if self.tracking.is_redirected(id) {
            return Err(ExportError::Redirected);
        }
        let mut input = Vec::new();
        if let Some(request) = self.blocked.request_of(id) {
            encode_request(&mut input, request);
        }
        input.extend_from_slice(client.input.pending());
        let subscriptions = Topic::ALL.into_iter().flat_map(|topic| {
            self.pubsub.names_of(id, topic).map(move |name| (topic, name.to_vec()))
        });
        Ok(Session {
            user: client.login.user_name().to_vec(),
            has_authenticated: client.login.has_authenticated,
            protocol: if client.output.is_resp3() { Protocol::Resp3 } else { Protocol::Resp2 },
            db: client.db,
            labels: client.labels.clone(),
            replies: client.replies,
            no_evict: client.no_evict,
            no_touch: client.no_touch,
            modes: client.modes,
            wants_debugger: client.wants_debugger,
            is_monitor: self.monitors.contains(id),
            written_offset: client.written_offset,
            transaction: client.transaction.as_queue().map(|queue| Queued {
                requests: queue.commands.iter().map(|(_, args)| args.clone()).collect(),
                is_spoilt: queue.is_spoilt,
            }),
            watched: self.watches.keys_of(id).to_vec(),
            subscriptions: subscriptions.collect(),
            tracking: self.tracking.choices_of(id),
            input,
            output: client.output.unsent().to_vec(),
        })
    }

    /// Gives a session to a client that has run no request yet. On an error nothing has changed.
    pub fn import(
        &mut self,
        id: ClientId,
        session: &Session,
        mut importer: Importer<'_>,
    ) -> Result<(), ImportError> {
        let login = session.login_on(&importer)?;
        session.check_databases(importer.databases)?;
        let transaction = session.transaction_on(&mut importer)?;

        let client = &mut self.clients[id];
        client.login = login;
        client.db = session.db;
        client.labels = session.labels.clone();
        client.replies = session.replies;
        client.no_evict = session.no_evict;
        client.no_touch = session.no_touch;
        client.modes = session.modes;
        client.wants_debugger = session.wants_debugger;
        client.written_offset = session.written_offset;
        client.transaction = transaction;
        client.is_subscriber = !session.subscriptions.is_empty();
        client.input.append(&session.input);
        client.reply().set_protocol(session.protocol);
        client.reply().raw(&session.output);

        for (db, key) in &session.watched {
            self.watches.add_as_changed(id, *db, key);
        }
        for (topic, name) in &session.subscriptions {
            self.pubsub.subscribe(id, *topic, name);
        }
        if let Some(choices) = &session.tracking {
            self.tracking.resume(&mut self.clients, id, choices);
        }
        if session.is_monitor {
            self.monitors.add(id);
        }
        self.clients.schedule(id);
        self.clients.schedule_write(id);
        Ok(())
    }
}

impl Session {
    /// What a client listens to is checked here, since it sends no request that would be.
    fn login_on(&self, importer: &Importer<'_>) -> Result<Login, ImportError> {
        const MONITOR: Args<'static> = &[b"MONITOR"];
        let login = importer.users.resume_login(&self.user, self.has_authenticated);
        let login = login.ok_or_else(|| ImportError::UnknownUser(self.user.clone()))?;
        let Some(account) = login.restrictions() else { return Ok(login) };

        let may_hear =
            |(topic, name): &(Topic, Vec<u8>)| account.user().allows_channel(topic.right_to(name));
        let may_monitor = || {
            importer.commands.find_replayed(MONITOR).is_some_and(|row| login.permits(row, MONITOR))
        };
        if !self.subscriptions.iter().all(may_hear) || (self.is_monitor && !may_monitor()) {
            return Err(ImportError::Forbidden);
        }
        Ok(login)
    }

    fn check_databases(&self, databases: usize) -> Result<(), ImportError> {
        let mut used = self.watched.iter().map(|&(db, _)| db).chain([self.db]);
        match used.find(|&db| db >= databases) {
            Some(db) => Err(ImportError::UnknownDatabase(db)),
            None => Ok(()),
        }
    }

    /// Rights are left to `EXEC`, which checks them for each command anyway.
    fn transaction_on(&self, importer: &mut Importer<'_>) -> Result<Transaction, ImportError> {
        let Some(queued) = &self.transaction else { return Ok(Transaction::None) };
        let mut transaction = Transaction::open(!self.watched.is_empty());
        for request in &queued.requests {
            let args: Vec<_> = request.iter().map(Vec::as_slice).collect();
            let can_queue = |row: &&Row| {
                row.spec.accepts_arg_count(args.len())
                    && !row.has(Flags::NOT_QUEUED | Flags::NO_MULTI)
            };
            let row = importer.commands.find(&args).filter(can_queue);
            let row = row.ok_or_else(|| ImportError::UnknownCommand(request[0].clone()))?;
            transaction.queue(row, (importer.flags_of)(row, &args), &args);
        }
        if queued.is_spoilt {
            transaction.spoil();
        }
        Ok(transaction)
    }
}

fn check_at_rest(client: &Client) -> Result<(), ExportError> {
    if client.kind != Kind::Normal || client.login.account().is_none() {
        return Err(ExportError::NotAClient);
    }
    if client.closing != Closing::No || client.input.is_ended {
        return Err(ExportError::Closing);
    }
    let is_unanswered = client.is_executing
        || client.output.is_held()
        || client.output.has_gaps()
        || client.socket.as_ref().is_some_and(|socket| socket.connection.has_unsent())
        || client.wait.is_some_and(|wait| !matches!(wait.reason, Reason::Keys | Reason::Pause));
    if is_unanswered { Err(ExportError::Unanswered) } else { Ok(()) }
}
