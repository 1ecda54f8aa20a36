//! The subcommands of `CLIENT` that list connections and close them.

use commands::{Arg, Args, Cursor, Error, Flags, Result};
use platform::hash::HashSet;

use super::client_row as row;
use crate::clock::Clock;
use crate::front::Front;
use crate::front::access::Access;
use crate::front::client::{Client, ClientId, Closing, Kind};
use crate::front::pubsub::Topic;
use crate::process::Process;
use crate::table::{Serve, ServerCommand};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Normal,
    Subscriber,
    Replica,
    Primary,
}

/// Which clients `CLIENT KILL` closes. Each part that is set must match.
#[derive(Default)]
struct Filter<'a> {
    number: Option<u64>,
    class: Option<Class>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    user: Option<&'a [u8]>,
    min_age_secs: u64,
    spared: Option<ClientId>,
}

const KILL_SYNTAX: &str = "address | [ID id] [TYPE type] [ADDR address] [LADDR address] \
    [USER user] [MAXAGE seconds] [SKIPME yes | no]";

pub(super) fn commands() -> Vec<ServerCommand> {
    vec![
        row("client|info", 2, "", "Describes this connection.").with_front(info),
        row("client|list", -2, "[TYPE type | ID id [id ...]]", "Describes connections.")
            .flags(Flags::ADMIN)
            .harmless_if(|_| true)
            .with_front(list),
        row("client|kill", -3, KILL_SYNTAX, "Closes connections.")
            .flags(Flags::ADMIN)
            .with_front(kill),
    ]
}

/// A client's line in `CLIENT LIST`.
pub(crate) fn describe(front: &Front, clock: &Clock, client: &Client) -> String {
    let (id, now, labels) = (client.id, clock.now(), &client.labels);
    let (peer, local, descriptor) = match &client.socket {
        Some(socket) => {
            (socket.peer.to_string(), socket.local.to_string(), socket.connection.descriptor())
        }
        None => (String::new(), String::new(), -1),
    };
    let subscriptions = |topic| front.pubsub.count_of(id, topic);
    let (pending_len, unsent_len) = (client.input.pending().len(), client.output.unsent_len());
    format!(
        "id={id} addr={peer} laddr={local} fd={descriptor} name={} age={} idle={} flags={} db={} \
         sub={} psub={} ssub={} multi={} watch={} qbuf={pending_len} qbuf-free={} argv-mem=0 \
         multi-mem={} rbs={buffer} rbp={buffer} obl={unsent_len} oll=0 omem={unsent_len} \
         tot-mem={} events={} cmd={} user={} redir={} resp={} lib-name={} lib-ver={}",
        labels.name,
        (now - client.created).as_secs(),
        (now - client.last_active).as_secs(),
        flags(front, client),
        client.db,
        subscriptions(Topic::Channel),
        subscriptions(Topic::Pattern),
        subscriptions(Topic::ShardChannel),
        client.transaction.len().map_or(-1, usize::cast_signed),
        front.watches.count_for(id),
        client.input.capacity() - pending_len,
        client.transaction.queued_bytes(),
        crate::front::client::memory_usage(front, client),
        if unsent_len > 0 { "rw" } else { "r" },
        client.last_command.map_or("NULL", |row| row.spec.name),
        front.access.user_name(&client.session).escape_ascii(),
        front.tracking.redirect_of(id),
        if client.output.is_resp3() { 3 } else { 2 },
        labels.lib_name,
        labels.lib_version,
        buffer = client.output.capacity(),
    )
}

fn flags(front: &Front, client: &Client) -> String {
    let flags = [
        ('O', front.observation.is_monitor(client.id)),
        ('S', client.kind == Kind::Replica),
        ('M', client.kind == Kind::Primary),
        ('P', client.is_subscriber),
        ('x', client.transaction.is_open() || client.transaction.is_running()),
        ('b', client.wait.is_some()),
        ('d', front.watches.saw_change(client.id)),
        ('c', client.closing == Closing::AfterReply),
        ('U', client.socket.as_ref().is_some_and(|socket| socket.peer.ip().is_none())),
        ('e', client.no_evict),
        ('T', client.no_touch),
    ];
    let letters: String = flags
        .into_iter()
        .chain(front.tracking.letters_of(client.id))
        .filter(|(_, is_set)| *is_set)
        .map(|(letter, _)| letter)
        .collect();
    if letters.is_empty() { "N".into() } else { letters }
}

fn info(front: &mut Front, process: &Process, id: ClientId, _: Args<'_>) -> Result {
    let line = describe(front, &process.clock, &front.clients[id]) + "\n";
    front.clients[id].reply().text(line);
    Ok(())
}

fn list(front: &mut Front, process: &Process, id: ClientId, args: Args<'_>) -> Result {
    let mut clients: Vec<_> = front.clients.iter().collect();
    clients.sort_by_key(|client| client.id);
    match &args[2..] {
        [] => {}
        [option, class] if option.is("TYPE") => {
            let class = Class::parse(class)?;
            clients.retain(|client| Class::of(client) == class);
        }
        [option, numbers @ ..] if option.is("ID") && !numbers.is_empty() => {
            let parse =
                |number: &&[u8]| number.integer_or(i64::MIN..=i64::MAX, "ERR Invalid client ID");
            let numbers = numbers.iter().map(parse).collect::<Result<HashSet<_>>>()?;
            clients.retain(|client| numbers.contains(&client.id.number().cast_signed()));
        }
        _ => return Err(Error::SYNTAX),
    }
    let text: String =
        clients.iter().map(|client| describe(front, &process.clock, client) + "\n").collect();
    front.clients[id].reply().text(text);
    Ok(())
}

fn kill(front: &mut Front, process: &Process, id: ClientId, args: Args<'_>) -> Result {
    let is_old_form = args.len() == 3;
    let filter = match is_old_form {
        true => Filter { peer: Some(args[2]), ..Filter::default() },
        false => Filter::parse(&front.access, id, &args[2..])?,
    };
    let doomed =
        front.clients.iter().filter(|client| filter.matches(&front.access, &process.clock, client));
    let doomed: Vec<_> = doomed.map(|client| client.id).collect();
    match doomed.len() {
        0 if is_old_form => return Err(Error::new("ERR No such client")),
        _ if is_old_form => front.clients[id].reply().ok(),
        count => front.clients[id].reply().count(count),
    }
    doomed.into_iter().for_each(|other| front.clients.dismiss(other));
    Ok(())
}

impl Class {
    fn of(client: &Client) -> Self {
        match client.kind {
            Kind::Primary => Self::Primary,
            Kind::Replica => Self::Replica,
            _ if client.is_subscriber => Self::Subscriber,
            _ => Self::Normal,
        }
    }

    fn parse(name: &[u8]) -> Result<Self> {
        match name.to_ascii_lowercase().as_slice() {
            b"normal" => Ok(Self::Normal),
            b"pubsub" => Ok(Self::Subscriber),
            b"replica" | b"slave" => Ok(Self::Replica),
            b"master" | b"primary" => Ok(Self::Primary),
            _ => Err(Error::concat(&[b"ERR Unknown client type '", name, b"'"])),
        }
    }
}

impl<'a> Filter<'a> {
    fn parse(access: &Access, caller: ClientId, args: Args<'a>) -> Result<Self> {
        let mut filter = Self { spared: Some(caller), ..Self::default() };
        let mut args = Cursor::new(args);
        while let Some(option) = args.next() {
            let value = args.value()?;
            let positive = |error| value.integer_or(1..=i64::MAX, error).map(i64::cast_unsigned);
            match option.to_ascii_lowercase().as_slice() {
                b"id" => filter.number = Some(positive("ERR client-id should be greater than 0")?),
                b"type" => filter.class = Some(Class::parse(value)?),
                b"addr" => filter.peer = Some(value),
                b"laddr" => filter.local = Some(value),
                b"user" if access.has_user(value) => filter.user = Some(value),
                b"user" => return Err(Error::concat(&[b"ERR No such user '", value, b"'"])),
                b"maxage" => {
                    value.integer_or(
                        i64::MIN..=i64::MAX,
                        "ERR maxage is not an integer or out of range",
                    )?;
                    filter.min_age_secs = positive("ERR maxage should be greater than 0")?;
                }
                b"skipme" if value.is("yes") => filter.spared = Some(caller),
                b"skipme" if value.is("no") => filter.spared = None,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, access: &Access, clock: &Clock, client: &Client) -> bool {
        let Some(socket) = &client.socket else { return false };
        self.spared != Some(client.id)
            && self.number.is_none_or(|number| number == client.id.number())
            && self.class.is_none_or(|class| class == Class::of(client))
            && self.peer.is_none_or(|peer| peer == socket.peer.to_string().as_bytes())
            && self.local.is_none_or(|local| local == socket.local.to_string().as_bytes())
            && self.user.is_none_or(|user| user == access.user_name(&client.session))
            && (clock.now() - client.created).as_secs() >= self.min_age_secs
    }
}
