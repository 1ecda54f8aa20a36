//! Which connections `CLIENT LIST` and `CLIENT KILL` are about.

use commands::{Arg, Args, Cursor, Error, Result};
use platform::hash::HashSet;
use resp_codec::parse_i64;
use session::{Client, ClientId, Kind, Modes};

use super::Ctx;

/// A client must pass every test.
#[derive(Default)]
pub(super) struct Filter<'a> {
    /// Each with whether it must hold, or must not.
    tests: Vec<(Test<'a>, bool)>,
    skips_caller: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    List,
    Kill,
}

enum Test<'a> {
    Ids(HashSet<i64>),
    Class(Class),
    Peer(&'a [u8]),
    Local(&'a [u8]),
    Ip(&'a [u8]),
    User(&'a [u8]),
    Name(&'a [u8]),
    LibraryName(&'a [u8]),
    LibraryVersion(&'a [u8]),
    /// It has all of these letters among its flags.
    Flags(&'a [u8]),
    Db(usize),
    FollowsRedirects,
    MinAgeSecs(u64),
    MinIdleSecs(u64),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Normal,
    Subscriber,
    Replica,
    Primary,
}

/// Valkey's, of which some are never set here.
const FLAG_LETTERS: &[u8] = b"OSMPxbtRBdcuAUreTIiEN";

impl<'a> Filter<'a> {
    pub fn of_address(peer: &'a [u8]) -> Self {
        Self { tests: vec![(Test::Peer(peer), true)], skips_caller: false }
    }

    pub fn parse(ctx: &Ctx<'_>, args: Args<'a>, purpose: Purpose) -> Result<Self> {
        let mut filter = Self { tests: Vec::new(), skips_caller: purpose == Purpose::Kill };
        let mut args = Cursor::new(args);
        while let Some(option) = args.next() {
            let value = args.value()?;
            let option = option.to_ascii_lowercase();
            let opposite = option.strip_prefix(b"not-");
            let name = opposite.unwrap_or(&option);
            let test = match (name, opposite) {
                (b"skipme", None) if value.is("yes") || value.is("no") => {
                    filter.skips_caller = value.is("yes");
                    continue;
                }
                (b"id", _) => Test::Ids(parse_ids(value, &mut args, purpose)?),
                (b"maxage", None) => Test::MinAgeSecs(parse_secs(value, "maxage")?),
                (b"idle", None) => Test::MinIdleSecs(parse_secs(value, "idle")?),
                _ => Test::parse(ctx, name, value)?,
            };
            // As in the peers, a repeated option replaces the earlier one, but for the IDs.
            let kind = (std::mem::discriminant(&test), opposite.is_none());
            let earlier = filter
                .tests
                .extract_if(.., |(it, holds)| (std::mem::discriminant(it), *holds) == kind);
            let test = match (earlier.last(), test) {
                (Some((Test::Ids(mut all), _)), Test::Ids(ids)) => {
                    all.extend(ids);
                    Test::Ids(all)
                }
                (_, test) => test,
            };
            filter.tests.push((test, opposite.is_none()));
        }
        Ok(filter)
    }

    pub fn matches(&self, ctx: &Ctx<'_>, caller: ClientId, client: &Client) -> bool {
        !(self.skips_caller && client.id == caller)
            && self.tests.iter().all(|(test, wanted)| test.holds(ctx, client) == *wanted)
    }
}

impl<'a> Test<'a> {
    fn parse(ctx: &Ctx<'_>, name: &[u8], value: &'a [u8]) -> Result<Self> {
        let unknown = |what: &[u8]| {
            Error::concat(&[b"ERR Unknown ", what, b" found in the provided filter: ", value])
        };
        Ok(match name {
            b"type" => Self::Class(Class::parse(value)?),
            b"addr" => Self::Peer(value),
            b"laddr" => Self::Local(value),
            b"ip" => Self::Ip(value),
            b"user" if ctx.access.has_user(value) => Self::User(value),
            b"user" => return Err(Error::concat(&[b"ERR No such user '", value, b"'"])),
            b"name" => Self::Name(value),
            b"lib-name" => Self::LibraryName(value),
            b"lib-ver" => Self::LibraryVersion(value),
            b"flags" if value.iter().all(|it| FLAG_LETTERS.contains(it)) => Self::Flags(value),
            b"flags" => return Err(unknown(b"flags")),
            b"capa" if value == b"r" => Self::FollowsRedirects,
            b"capa" => return Err(unknown(b"capa")),
            b"db" => {
                let db = parse_i64(value)
                    .ok_or(Error::new("ERR DB is not an integer or out of range"))?;
                let count = ctx.process.config.databases;
                let db = usize::try_from(db).ok().filter(|&db| db < count);
                Self::Db(db.ok_or(format!("ERR DB number should be between 0 and {}", count - 1))?)
            }
            _ => return Err(Error::SYNTAX),
        })
    }

    fn holds(&self, ctx: &Ctx<'_>, client: &Client) -> bool {
        let socket = client.socket.as_ref();
        let now = ctx.process.clock.now();
        match *self {
            Self::Ids(ref ids) => ids.contains(&client.id.number().cast_signed()),
            Self::Class(class) => class == Class::of(client),
            Self::Peer(peer) => socket.is_some_and(|it| peer == it.peer.to_string().as_bytes()),
            Self::Local(local) => socket.is_some_and(|it| local == it.local.to_string().as_bytes()),
            Self::Ip(ip) => {
                socket.and_then(|it| it.peer.ip()).is_some_and(|it| it.to_string().as_bytes() == ip)
            }
            Self::User(user) => user == client.login.user_name(),
            Self::Name(name) => name == client.labels.name.as_bytes(),
            Self::LibraryName(name) => name == client.labels.lib_name.as_bytes(),
            Self::LibraryVersion(version) => version == client.labels.lib_version.as_bytes(),
            Self::Flags(letters) => {
                let flags = ctx.sessions.flags(client);
                letters.iter().all(|letter| flags.as_bytes().contains(letter))
            }
            Self::Db(db) => db == client.db,
            Self::FollowsRedirects => client.modes.contains(Modes::REDIRECT),
            Self::MinAgeSecs(secs) => (now - client.created).as_secs() >= secs,
            Self::MinIdleSecs(secs) => (now - client.last_active).as_secs() >= secs,
        }
    }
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

/// The first ID, and as many numbers as follow it.
fn parse_ids<'a>(first: &'a [u8], rest: &mut Cursor<'a>, purpose: Purpose) -> Result<HashSet<i64>> {
    let parse = |id: &[u8]| match purpose {
        Purpose::List => id.integer_or(i64::MIN..=i64::MAX, "ERR Invalid client ID"),
        Purpose::Kill => id.integer_or(1..=i64::MAX, "ERR client-id should be greater than 0"),
    };
    let count = rest.rest().iter().take_while(|arg| parse_i64(arg).is_some()).count();
    std::iter::once(first).chain(rest.take(count)).map(parse).collect()
}

fn parse_secs(value: &[u8], name: &str) -> Result<u64> {
    let secs = parse_i64(value).ok_or(format!("ERR {name} is not an integer or out of range"))?;
    let secs = u64::try_from(secs).ok().filter(|&secs| secs > 0);
    Ok(secs.ok_or(format!("ERR {name} should be greater than 0"))?)
}
