//! A session as a value, which one node gives up and another takes up.
//!
//! What the second node cannot know, it assumes the worst of, in ways that clients already handle:
//!
//! - A watched key counts as changed, so the next `EXEC` fails as after any other writer.
//! - A client that tracks keys is told to drop all that it holds.
//! - A request that waits for a key runs again, for the time that it had left, with a new place in line.
//!
//! The client's requests and replies are no part of it. They stay with its connection.

mod format;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Instant;

use commands::{Args, CommandTable, Flags, Row, TimeoutArg};
use replication::Offset;
use resp_codec::Protocol;

pub use self::format::DecodeError;
use crate::login::Proof;
use crate::pubsub::Topic;
use crate::tracking::Choices;
use crate::transaction::Transaction;
use crate::{ClientId, Closing, Kind, Labels, Login, Reason, Replies, Sessions, Users};

/// All that a client has set up, between two of its requests.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Session {
    number: u64,
    user: Vec<u8>,
    proof: Proof,
    protocol: Protocol,
    db: usize,
    labels: Labels,
    replies: Replies,
    no_evict: bool,
    no_touch: bool,
    modes: crate::Modes,
    wants_debugger: bool,
    is_monitor: bool,
    was_blocked: bool,
    /// What `WAIT` waits for. It means the same only within one history of the data.
    written_offset: Offset,
    transaction: Option<Queued>,
    watched: Vec<(usize, Vec<u8>)>,
    subscriptions: Vec<(Topic, Vec<u8>)>,
    tracking: Option<Choices>,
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
    pub now: Instant,
    /// A row's flags, as changed by what a request's script declares.
    pub flags_of: &'a mut dyn FnMut(&Row, Args<'_>) -> Flags,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ExportError {
    #[error("it is a replica, a primary or the server itself")]
    NotAClient,
    #[error("it is closing")]
    Closing,
    #[error("it awaits a reply that only this node can give")]
    Unanswered,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ImportError {
    #[error("this node does not accept its login as '{}'", .0.escape_ascii())]
    Login(Vec<u8>),
    #[error("its invalidations go to a connection that has not come along")]
    Redirected,
    #[error("on this node, its user may not hear all that it listens to")]
    Forbidden,
    #[error("this node has no database {0}")]
    UnknownDatabase(usize),
    #[error("this node can't run the '{}' in its transaction", .0.escape_ascii())]
    UnknownCommand(Vec<u8>),
}

impl Sessions {
    /// Stops a client between two requests, until [`crate::Clients::resume`]. One that waits for a key
    /// gets its request back. Any other wait that owes a reply is the caller's to [retract](Self::retract).
    pub fn suspend(&mut self, id: ClientId, now: Instant) -> Result<(), ExportError> {
        match self.clients[id].wait.map(|wait| wait.reason) {
            None => {}
            Some(Reason::Handover) => return Ok(()),
            Some(Reason::Acknowledgements | Reason::Server) => return Err(ExportError::Unanswered),
            Some(Reason::Pause) => {
                self.pauses.forget(id);
                self.clients.resume(id, now);
            }
            Some(Reason::Keys) => {
                let waiter = self.blocked.remove(id).expect("it waits for a key");
                self.retract(id, waiter.args.clone(), waiter.block.timeout_arg, now);
                self.clients[id].was_blocked = true;
            }
        }
        self.clients.begin_wait(id, Reason::Handover, None);
        Ok(())
    }

    /// Ends a wait with no reply. The request that began it will run again, for the time that is left.
    pub fn retract(
        &mut self,
        id: ClientId,
        mut request: Vec<Vec<u8>>,
        timeout_arg: Option<TimeoutArg>,
        now: Instant,
    ) {
        let deadline = self.clients[id].wait.and_then(|wait| wait.deadline);
        if let Some((deadline, timeout_arg)) = deadline.zip(timeout_arg) {
            timeout_arg.shorten(&mut request, deadline - now);
        }
        self.clients[id].input.prepend(&request);
        self.clients.resume(id, now);
    }

    /// A copy of the session of a client that is [suspended](Self::suspend).
    pub fn export(&self, id: ClientId, users: &Users) -> Result<Session, ExportError> {
        let client = &self.clients[id];
        if client.kind != Kind::Normal || client.login.account().is_none() {
            return Err(ExportError::NotAClient);
        }
        if client.closing != Closing::No {
            return Err(ExportError::Closing);
        }
        let subscriptions = Topic::ALL.into_iter().flat_map(|topic| {
            self.pubsub.names_of(id, topic).map(move |name| (topic, name.to_vec()))
        });
        Ok(Session {
            number: id.number(),
            user: client.login.user_name().to_vec(),
            proof: match &client.login.proof {
                Proof::None if users.is_authenticated(&client.login) => Proof::Waived,
                proof => proof.clone(),
            },
            protocol: client.output.protocol(),
            db: client.db,
            labels: client.labels.clone(),
            replies: client.replies,
            no_evict: client.no_evict,
            no_touch: client.no_touch,
            modes: client.modes,
            wants_debugger: client.wants_debugger,
            is_monitor: self.monitors.contains(id),
            was_blocked: client.was_blocked,
            written_offset: client.written_offset,
            transaction: client.transaction.as_queue().map(|queue| Queued {
                requests: queue.commands.iter().map(|(_, args)| args.clone()).collect(),
                is_spoilt: queue.is_spoilt,
            }),
            watched: self.watches.keys_of(id).to_vec(),
            subscriptions: subscriptions.collect(),
            tracking: self.tracking.choices_of(id),
        })
    }

    /// Makes a suspended client of each session, with its old number and no connection. From now on it
    /// hears what it listens to. The outcomes are in the order of the sessions.
    pub fn import(
        &mut self,
        sessions: &[Session],
        mut importer: Importer<'_>,
    ) -> Vec<Result<ClientId, ImportError>> {
        let mut outcomes: Vec<_> =
            sessions.iter().map(|session| self.import_one(session, &mut importer)).collect();
        let ids: BTreeMap<_, _> = outcomes.iter().flatten().map(|&id| (id.number(), id)).collect();
        for (session, outcome) in sessions.iter().zip(&mut outcomes) {
            let (Some(choices), &Ok(id)) = (&session.tracking, &*outcome) else { continue };
            let redirect = choices.redirect.and_then(|number| ids.get(&number).copied());
            if redirect.is_some() == choices.redirect.is_some() {
                self.tracking.resume(&mut self.clients, id, choices, redirect);
            } else {
                self.clients.close(id);
                *outcome = Err(ImportError::Redirected);
            }
        }
        outcomes
    }

    fn import_one(
        &mut self,
        session: &Session,
        importer: &mut Importer<'_>,
    ) -> Result<ClientId, ImportError> {
        let login = session.login_on(importer)?;
        session.check_databases(importer.databases)?;
        let transaction = session.transaction_on(importer)?;

        let id = self.clients.add_numbered(session.number, Kind::Normal, login, importer.now);
        let client = &mut self.clients[id];
        client.is_portable = true;
        client.db = session.db;
        client.labels = session.labels.clone();
        client.replies = session.replies;
        client.no_evict = session.no_evict;
        client.no_touch = session.no_touch;
        client.modes = session.modes;
        client.wants_debugger = session.wants_debugger;
        client.was_blocked = session.was_blocked;
        client.written_offset = session.written_offset;
        client.transaction = transaction;
        client.is_subscriber = !session.subscriptions.is_empty();
        client.reply().set_protocol(session.protocol);

        for (db, key) in &session.watched {
            self.watches.add_as_changed(id, *db, key);
        }
        for (topic, name) in &session.subscriptions {
            self.pubsub.subscribe(id, *topic, name);
        }
        if session.is_monitor {
            self.monitors.add(id);
        }
        self.clients.begin_wait(id, Reason::Handover, None);
        Ok(id)
    }
}

impl Session {
    /// What a client listens to is checked here, since it sends no request that would be.
    fn login_on(&self, importer: &Importer<'_>) -> Result<Login, ImportError> {
        const MONITOR: Args<'static> = &[b"MONITOR"];
        let login = importer.users.log_in_with(&self.user, self.proof.clone());
        let login = login.ok_or_else(|| ImportError::Login(self.user.clone()))?;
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
