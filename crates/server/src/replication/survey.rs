//! `QUORUM FORCE` first asks the other members how much they have.

use std::io;
use std::time::{Duration, Instant};

use commands::{Arg, Args, Error, Result};
use event_loop::{Destination, Readiness, Received, Resolver};
use log::warn;
use replication::{HostPort, Report};
use resp_codec::encode_request;
use session::{ClientId, Reason};
use wire::Address;

use super::{Ctx, ReplicationDriver};
use crate::clients;
use crate::network::{Dialler, Outgoing};
use crate::process::{Owner, Process};

pub(super) struct Survey {
    asker: ClientId,
    overrides: bool,
    deadline: Instant,
    contacts: Vec<HostPort>,
    /// Answers are tagged with their place among the contacts.
    resolver: Resolver<usize>,
    unresolved: usize,
    dialler: Dialler,
    /// One for each address that a contact's name has.
    calls: Vec<Call>,
}

struct Call {
    contact: usize,
    /// `None` once it has ended.
    connection: Option<Outgoing>,
    is_established: bool,
    unsent: Vec<u8>,
    answer: Vec<u8>,
}

/// A `QUORUM FORCE` that has heard whom it could, and is to go ahead.
pub(crate) struct Cleared {
    asker: ClientId,
    reports: Vec<Report>,
}

/// The option of `REPLCONF` by which members ask, since their user may have no right to `INFO`.
pub(super) const OPTION: &str = "regent-position";
/// A lookup, and a lost SYN that TCP sends again after one second.
const PATIENCE: Duration = Duration::from_secs(2);
/// Several times the replication section of a large group, twice.
const MAX_ANSWER_BYTES: usize = 64 * 1024;
/// Bounds a walk over servers that name ever more servers.
const MAX_CONTACTS: usize = 128;

impl Survey {
    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    pub fn handle_readiness(&mut self, call: usize, readiness: Readiness) {
        if let Some(Call { connection: Some(connection), .. }) = self.calls.get_mut(call) {
            connection.handle_readiness(readiness);
        }
    }

    fn add_contact(&mut self, contact: HostPort) {
        if self.contacts.len() < MAX_CONTACTS
            && !self.contacts.iter().any(|known| known.is_same(&contact))
        {
            self.resolver.resolve(&contact.host, self.contacts.len());
            self.contacts.push(contact);
            self.unresolved += 1;
        }
    }

    /// Returns whether it is over.
    fn advance(&mut self, process: &Process) -> bool {
        while self.dialler.is_ready(&process.config)
            && let Some((contact, resolution)) = self.resolver.poll_resolved()
        {
            self.unresolved -= 1;
            for mut address in resolution.unwrap_or_default() {
                address.set_port(self.contacts[contact].port);
                let to = Destination { host: &self.contacts[contact].host, address };
                let token = Owner::Replication.token(1 + self.calls.len());
                let connection = self.dialler.dial(to, token, process).ok();
                let unsent = questions(process);
                self.calls.push(Call {
                    contact,
                    connection,
                    is_established: false,
                    unsent,
                    answer: Vec::new(),
                });
            }
        }
        let mut named = Vec::new();
        for call in &mut self.calls {
            if !call.exchange().unwrap_or(false) && call.connection.take().is_some() {
                named.extend(call.report(&self.contacts).callers());
            }
        }
        let known = self.contacts.len();
        named.into_iter().for_each(|contact| self.add_contact(contact));
        if self.contacts.len() > known {
            return self.advance(process);
        }
        let have_all_ended = self.calls.iter().all(|call| call.connection.is_none());
        (self.unresolved == 0 && have_all_ended) || process.clock.now() >= self.deadline
    }

    /// A server that takes the connection and says nothing may be busy or paused, and counts as
    /// reached. A proxy that closes it has nothing behind it.
    fn reports(&self) -> Vec<Report> {
        let is_reached =
            |it: &&Call| !it.answer.is_empty() || (it.is_established && it.connection.is_some());
        self.calls.iter().filter(is_reached).map(|call| call.report(&self.contacts)).collect()
    }
}

impl Call {
    fn report(&self, contacts: &[HostPort]) -> Report {
        Report {
            address: contacts[self.contact].clone(),
            text: String::from_utf8_lossy(&self.answer).into_owned(),
        }
    }

    /// Returns whether there may be more to come.
    fn exchange(&mut self) -> io::Result<bool> {
        let Some(connection) = &mut self.connection else { return Ok(false) };
        self.is_established = connection.is_connected()?;
        let is_open = connection.is_established().inspect_err(|_| {
            // It is there, and may have more.
            if let Some(refusal) = connection.refusal() {
                self.answer.extend(format!("-ERR It {refusal}\r\n").bytes());
            }
        })?;
        if !is_open {
            return Ok(true);
        }
        let mut buffer = [0; 4096];
        while self.answer.len() < MAX_ANSWER_BYTES {
            // Reading may complete a TLS handshake, after which the questions can go.
            connection.write_from(&mut self.unsent)?;
            if !connection.is_readable() {
                return Ok(true);
            }
            match connection.read(&mut buffer)? {
                Received::Bytes(len) => self.answer.extend_from_slice(&buffer[..len]),
                Received::Nothing => {}
                Received::Closed => break,
            }
        }
        Ok(false)
    }
}

impl ReplicationDriver {
    pub(super) fn forget_survey(&mut self, asker: ClientId) {
        self.survey.take_if(|survey| survey.asker == asker);
    }
}

pub(super) fn force(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let overrides = match args[2..] {
        [] => false,
        [word] if word.is("ANYWAY") => true,
        _ => return Err(Error::SYNTAX),
    };
    if ctx.replication.survey.is_some() {
        return Err(Error::new("TRYAGAIN Another QUORUM FORCE is under way"));
    }
    let now = ctx.process.clock.now();
    let contacts = ctx.replication.machine.contacts(now).map_err(|refusal| refusal.to_string())?;
    let waker = ctx.process.event_loop.handle().waker();
    let survey = ctx.replication.survey.insert(Survey {
        asker: id,
        overrides,
        deadline: now + PATIENCE,
        unresolved: 0,
        contacts: Vec::new(),
        resolver: Resolver::new(waker.clone()),
        dialler: Dialler::new(waker),
        calls: Vec::new(),
    });
    let readers = ctx.process.membership.iter().flat_map(|own| &own.readers);
    let readers = readers.map(|(address, _)| address.to_host_port());
    // A member that has joined blank knows of no voters.
    let listed = ctx.process.membership.iter().flat_map(|own| &own.list.members);
    let listed = listed.map(Address::to_host_port);
    contacts
        .into_iter()
        .chain(readers)
        .chain(listed)
        .for_each(|contact| survey.add_contact(contact));
    ctx.sessions.clients.begin_wait(id, Reason::Server, None);
    Ok(())
}

pub(crate) fn poll(ctx: &mut Ctx<'_>, is_loading: bool) -> Option<Cleared> {
    let survey = ctx.replication.survey.take_if(|survey| survey.advance(ctx.process))?;
    let reports = survey.reports();
    let refusal = match ctx.replication.machine.check_force(ctx.process.clock.now(), &reports) {
        _ if is_loading => "LOADING This server has begun to load other data".to_owned(),
        Err(refusal) if !survey.overrides => refusal.to_string(),
        _ => return Some(Cleared { asker: survey.asker, reports }),
    };
    warn!("QUORUM FORCE is refused: {refusal}");
    answer(ctx, survey.asker, Some(Error::from(refusal)));
    None
}

/// The tail must have been applied meanwhile.
pub(crate) fn conclude(ctx: &mut Ctx<'_>, Cleared { asker, reports }: Cleared) {
    let outcome = ctx.replication.machine.handle_force(ctx.process.clock.now(), &reports);
    answer(ctx, asker, outcome.err().map(|refusal| Error::from(refusal.to_string())));
}

fn answer(ctx: &mut Ctx<'_>, asker: ClientId, error: Option<Error>) {
    if ctx.sessions.clients.get(asker).is_some() {
        clients::cut_short(ctx.sessions, ctx.stats, &ctx.process.clock, asker, error, |reply| {
            reply.ok()
        });
    }
}

/// Release 0.1 answers only `INFO`.
fn questions(process: &Process) -> Vec<u8> {
    let mut wire = Vec::new();
    if let Some(password) =
        process.config.primaryauth.as_ref().filter(|_| process.joined().is_none())
    {
        let user = process.config.primaryuser.as_deref();
        let auth: Vec<_> = [&b"AUTH"[..]].into_iter().chain(user).chain([&password[..]]).collect();
        encode_request(&mut wire, &auth);
    }
    encode_request(&mut wire, &["REPLCONF", OPTION]);
    encode_request(&mut wire, &["INFO", "replication", "persistence"]);
    encode_request(&mut wire, &["QUIT"]);
    wire
}
