//! `MIGRATE`. Its promise is that nobody sees the keys on their way, so all clients wait for it.

use std::io;
use std::time::Duration;

use commands::{
    Arg, Args, Categories, Class, Cursor, Error, Flags, KeyFlags, KeySpec, Result, Spec, mentions,
};
use event_loop::BlockingClient;
use event_loop::tls::Context;
use resp_codec::{Frame, encode_request};
use session::ClientId;

use crate::handler::Rows;
use crate::server::dispatch::{Handler, WithServer};
use crate::server::{Server, execution};

#[derive(Default)]
struct Options<'a> {
    keeps_keys: bool,
    replaces: bool,
    /// The arguments of `AUTH`.
    credentials: Args<'a>,
    /// What follows `KEYS`, which ends the request.
    listed_keys: Option<Args<'a>>,
}

/// A `RESTORE` for each of the keys that exist.
#[derive(Default)]
struct Restores<'a> {
    requests: Vec<u8>,
    keys: Vec<&'a [u8]>,
}

const SYNTAX: &str = "host port key | \"\" db milliseconds [COPY] [REPLACE] \
    [AUTH password | AUTH2 user password] [KEYS key ...]";
const TAKEN: KeyFlags = KeyFlags::RW.union(KeyFlags::ACCESS).union(KeyFlags::DELETE);
const MAX_REPLY_BYTES: usize = 4096;

pub(crate) fn commands() -> Rows<Handler> {
    vec![
        Spec::new("migrate", -6, SYNTAX, "Moves keys to another server, while all clients wait.")
            .flags(Flags::WRITE | Flags::EXPORTS)
            .acl(Categories::KEYSPACE | Categories::DANGEROUS)
            .key(3, TAKEN)
            .keys(KeySpec::after_keyword("KEYS", -2, TAKEN | KeyFlags::INCOMPLETE).to_end())
            .find_keys_with(find_keys)
            .secret_if(is_credential)
            .tips(&[commands::tips::NONDETERMINISTIC])
            .with_server(migrate),
    ]
}

fn is_credential(args: Args<'_>, index: usize) -> bool {
    let follows = |distance, word| index > distance && args[index - distance].is(word);
    follows(1, "AUTH") || follows(1, "AUTH2") || follows(2, "AUTH2")
}

fn find_keys(args: Args<'_>) -> Vec<(usize, KeyFlags)> {
    match Options::parse(args).ok().and_then(|options| options.listed_keys) {
        Some(keys) => (args.len() - keys.len()..args.len()).map(|index| (index, TAKEN)).collect(),
        None => vec![(3, TAKEN)],
    }
}

fn migrate(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let options = Options::parse(args)?;
    let timeout_ms = Some(args[5].integer()?).filter(|&ms| ms > 0).unwrap_or(1000);
    // The target checks the range of its own database number.
    args[4].integer()?;
    let db = server.sessions.clients[id].db;
    let Restores { requests, keys } =
        encode_restores(server, db, options.listed_keys.unwrap_or(&args[3..4]), &options)?;
    if keys.is_empty() {
        server.sessions.clients[id].reply().simple("NOKEY");
        return Ok(());
    }
    let mut target = connect(
        args,
        Duration::from_millis(timeout_ms as u64),
        server.process.tls.context_if(server.process.config.tls_cluster),
    )
    .or(Err(Error::new("IOERR error or timeout connecting to the client")))?;
    if !options.credentials.is_empty() {
        call(&mut target, &[&[&b"AUTH"[..]], options.credentials].concat())?;
    }
    call(&mut target, &[b"SELECT", args[4]])?;
    send(&mut target, &requests)?;

    // A key goes only once the target has said that it has it.
    let mut moved = Vec::new();
    let mut outcome = Ok(());
    for key in keys {
        match receive(&mut target) {
            Ok(()) => moved.push(key),
            Err(error) if error.code() == b"IOERR" => {
                outcome = outcome.and(Err(error));
                break;
            }
            Err(error) => outcome = outcome.and(Err(error)),
        }
    }
    if !options.keeps_keys && !moved.is_empty() {
        execution::with_db(server, db, |db, effects| {
            for &key in &moved {
                if db.remove(key) {
                    effects.wrote(key, Class::GENERIC, "del");
                }
            }
            effects.replicate(&[&[&b"DEL"[..]], &moved[..]].concat());
        });
    }
    outcome.and_then(|()| server.sessions.clients[id].ok())
}

fn encode_restores<'a>(
    server: &mut Server,
    db: usize,
    named: Args<'a>,
    options: &Options<'_>,
) -> Result<Restores<'a>> {
    let settings = server.store.settings.clone();
    let mut restores = Restores::default();
    execution::with_db(server, db, |db, _| {
        // The target answers a key's second mention as it would any later one.
        let named = mentions(named).into_iter();
        for key in named.flat_map(|(key, times)| std::iter::repeat_n(key, times.min(2))) {
            let now = db.now();
            let Some(entry) = db.read(key) else { continue };
            let ttl_ms = entry.expiry().map_or(0, |expiry| (expiry.0 - now.0).max(1)).to_string();
            let payload = settings.dump(key, entry.value(), now)?;
            let mut request = vec![b"RESTORE", key, ttl_ms.as_bytes(), &payload];
            if options.replaces {
                request.push(b"REPLACE");
            }
            encode_request(&mut restores.requests, &request);
            restores.keys.push(key);
        }
        Ok(restores)
    })
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>) -> Result<Self> {
        let mut options = Self::default();
        let mut rest = Cursor::new(&args[6..]);
        while let Some(option) = rest.next() {
            match option.to_ascii_lowercase().as_slice() {
                b"copy" => options.keeps_keys = true,
                b"replace" => options.replaces = true,
                word @ (b"auth" | b"auth2") => {
                    let count = if word == b"auth2" { 2 } else { 1 };
                    let (credentials, after) =
                        rest.rest().split_at_checked(count).ok_or(Error::SYNTAX)?;
                    options.credentials = credentials;
                    rest = Cursor::new(after);
                }
                b"keys" if args[3].is_empty() => {
                    return Ok(Self { listed_keys: Some(rest.rest()), ..options });
                }
                b"keys" => {
                    return Err(Error::new(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

fn connect(args: Args<'_>, timeout: Duration, tls: Option<&Context>) -> io::Result<BlockingClient> {
    let port = String::from_utf8_lossy(args[2]).parse().map_err(io::Error::other)?;
    BlockingClient::connect(&String::from_utf8_lossy(args[1]), port, timeout, tls, MAX_REPLY_BYTES)
}

fn call(target: &mut BlockingClient, request: Args<'_>) -> Result {
    let mut encoded = Vec::new();
    encode_request(&mut encoded, request);
    send(target, &encoded).and_then(|()| receive(target))
}

fn send(target: &mut BlockingClient, bytes: &[u8]) -> Result {
    target.send(bytes).or(Err(Error::new("IOERR error or timeout writing to target instance")))
}

fn receive(target: &mut BlockingClient) -> Result {
    match target.receive() {
        Ok(Frame::Simple(status)) if status == "OK" => Ok(()),
        Ok(Frame::Error(error)) => {
            Err(Error::concat(&[b"ERR Target instance replied with error: ", &error]))
        }
        _ => Err(Error::new("IOERR error or timeout reading to target instance")),
    }
}
