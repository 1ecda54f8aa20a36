//! `DEBUG`: ways to look inside, and to put the server in states that tests need.

mod digest;

use std::time::Duration;

use commands::{Arg, Args, Error, Flags, Result, Spec, encoding_of};
use config::{Config, Durability};
use keyspace::Key;
use log::warn;
use platform::thread;
use resp_codec::ReplyBuf;
use session::{Client, ClientId};

use crate::handler::Rows;
use crate::persistence::{self, LoadFrom};
use crate::server::dispatch::{Handler, WithServer};
use crate::server::execution::{self, Destination, Request};
use crate::server::{Server, settings};
use crate::store::Store;

const HELP: [&str; 18] = [
    "DEBUG <subcommand> [<arg> ...]. Subcommands are:",
    "AOF-FLUSH-SLEEP <microseconds>: pause before each write to the AOF.",
    "CHANGE-REPL-ID: take a new replication ID, so that no replica can resume.",
    "CONFIG-REWRITE-FORCE-ALL: CONFIG REWRITE, with the defaults too.",
    "DIGEST: a checksum of all the data. DIGEST-VALUE <key> ...: of single values.",
    "LOADAOF: replace the data with that of the AOF.",
    "LOG <message>: write to the log.",
    "OBJECT <key>: how a value is stored.",
    "PAUSE-CRON <0 | 1>: whether periodic housekeeping is skipped.",
    "POPULATE <count> [<prefix> [<size>]]: add string keys. Only a quorum replicates them.",
    "PROTOCOL <type>: send a reply of that RESP3 type.",
    "QUICKLIST-PACKED-THRESHOLD <size>: list items this long get a chunk of their own.",
    "RELOAD [NOSAVE]: save, then replace the data with that of the RDB file.",
    "REPLICATE <word> ...: send a request to the replicas.",
    "REPLYBUFFER RESIZING <0 | 1>: whether idle clients give their buffers back.",
    "SET-ACTIVE-EXPIRE <0 | 1>: whether keys that nobody reads expire.",
    "SET-DISABLE-DENY-SCRIPTS <0 | 1>: whether scripts may run CLIENT LIST, DEBUG PROTOCOL and DEBUG SLEEP.",
    "SLEEP <seconds>: serve nobody for a while.",
];

/// The subcommands that neither show nor change the data.
const WITHOUT_DATA: [&str; 12] = [
    "AOF-FLUSH-SLEEP",
    "CHANGE-REPL-ID",
    "CONFIG-REWRITE-FORCE-ALL",
    "HELP",
    "LOG",
    "PAUSE-CRON",
    "PROTOCOL",
    "QUICKLIST-PACKED-THRESHOLD",
    "REPLYBUFFER",
    "SET-ACTIVE-EXPIRE",
    "SET-DISABLE-DENY-SCRIPTS",
    "SLEEP",
];

pub(crate) fn commands() -> Rows<Handler> {
    vec![
        Spec::new("debug", -2, "subcommand [argument ...]", "Helps with tests: see DEBUG HELP.")
            .flags(Flags::ADMIN | Flags::NOSCRIPT | Flags::ANY_TIME | Flags::PROTECTED)
            .no_data_if(|args| WITHOUT_DATA.iter().any(|name| args[1].is(name)))
            .harmless_if(|args| args[1].is("PROTOCOL") || args[1].is("SLEEP"))
            .with_server(debug),
    ]
}

fn debug(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    match (args[1].to_ascii_lowercase().as_slice(), &args[2..]) {
        (b"help", []) => server.sessions.clients[id].reply().help(&HELP),
        (b"digest", []) => {
            server.sessions.clients[id].reply().simple(digest::of_keyspace(&server.store.keyspace))
        }
        (b"digest-value", keys) => {
            let table = server.store.keyspace.databases()[server.sessions.clients[id].db].table();
            let reply = server.sessions.clients[id].reply();
            reply.array(keys.len());
            keys.iter().for_each(|key| reply.simple(digest::of_value(table.get(Key::new(key)))));
        }
        (b"object", [key]) => {
            describe_object(&mut server.sessions.clients[id], &server.store, key)?
        }
        (b"protocol", [kind]) => send_sample(server.sessions.clients[id].reply(), kind)?,
        (b"reload", options) => reload(server, id, options)?,
        (b"loadaof", [])
            if has_quorum(&server.process.config) && !server.persistence.has_whole_aof() =>
        {
            return Err(Error::new(
                "ERR With durability quorum, DEBUG LOADAOF needs an AOF that has every write.",
            ));
        }
        (b"loadaof", []) => persistence::reload(&mut server.persistence(), id, LoadFrom::Aof)?,
        (b"config-rewrite-force-all", []) => {
            let rewrite = settings::rewrite(&server.access, &server.process).with_defaults();
            settings::save(&mut server.access(), id, rewrite)?
        }
        _ => return change(server, id, args).and_then(|()| server.sessions.clients[id].ok()),
    }
    Ok(())
}

/// The subcommands whose reply is `OK`.
fn change(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    match (args[1].to_ascii_lowercase().as_slice(), &args[2..]) {
        (b"aof-flush-sleep", [us]) => {
            server
                .persistence
                .set_aof_write_delay(Duration::from_micros(us.integer_in(0..=i64::MAX)? as u64));
        }
        (b"change-repl-id", []) => server.replication.disown_history(),
        (b"log", [message]) => warn!("DEBUG LOG: {}", String::from_utf8_lossy(message)),
        (b"populate", [count, options @ ..]) if options.len() <= 2 => {
            populate(server, id, count, options)?
        }
        (b"quicklist-packed-threshold", [size]) => {
            let size = config::parse_bytes(size).filter(|&size| size < 1 << 32);
            let size =
                size.ok_or(Error::new("ERR argument must be a memory value smaller than 4gb"))?;
            server.store.settings.limits.list_packed_threshold =
                if size == 0 { usize::MAX } else { size as usize };
        }
        (b"replicate", request @ [_, ..]) => {
            server.outbox.add(
                Destination::Replicas,
                server.sessions.clients[id].db,
                &Request::new(request),
            );
        }
        (b"pause-cron", [flag]) => server.process.debug.skips_ticks = flag.integer()? != 0,
        (b"replybuffer", [what, flag]) if what.is("RESIZING") => {
            server.process.debug.keeps_idle_buffers = flag.integer()? == 0
        }
        (b"set-disable-deny-scripts", [flag]) => {
            server.process.debug.frees_scripts = flag.integer()? != 0
        }
        (b"set-active-expire", [flag]) => server.expiry.is_enabled = flag.integer()? != 0,
        (b"sleep", [secs]) => {
            thread::sleep(Duration::try_from_secs_f64(secs.float()?).or(Err(Error::NOT_POSITIVE))?)
        }
        _ => return Err(Error::subcommand_syntax(args)),
    }
    Ok(())
}

fn has_quorum(config: &Config) -> bool {
    config.durability == Durability::Quorum
}

fn reload(server: &mut Server, id: ClientId, options: Args<'_>) -> Result {
    match options {
        [] if server.persistence.is_loading() => {}
        [] => persistence::save_now(&mut server.persistence())
            .map_err(|error| format!("ERR {error}"))?,
        [option] if option.is("NOSAVE") && has_quorum(&server.process.config) => {
            return Err(Error::new(
                "ERR With durability quorum, DEBUG RELOAD NOSAVE would drop acknowledged writes.",
            ));
        }
        [option] if option.is("NOSAVE") => {}
        _ => return Err(Error::new("ERR DEBUG RELOAD only supports the NOSAVE option.")),
    }
    persistence::reload(&mut server.persistence(), id, LoadFrom::Snapshot)
}

fn populate(server: &mut Server, id: ClientId, count: &[u8], options: Args<'_>) -> Result {
    let count = count.integer_in(0..=i64::MAX)?;
    let prefix = options.first().copied().unwrap_or(b"key");
    let max_len = server.process.config.proto_max_bulk_len as i64;
    let size = options
        .get(1)
        .map(|size| size.integer_in(0..=max_len))
        .transpose()?
        .filter(|&size| size > 0);
    let is_replicated = has_quorum(&server.process.config);
    if is_replicated {
        server.persistence.check_disk(&server.process.config)?;
        server.replication.check_role(&server.process.config, &server.process.clock)?;
        if server.sessions.pauses.holds(Flags::WRITE) {
            return Err(Error::new("ERR Writes are paused. Try again."));
        }
        server.sessions.clients.holds.depend().has_written = true;
    }
    execution::with_db(server, server.sessions.clients[id].db, |db, effects| {
        for index in 0..count {
            let key = [prefix, format!(":{index}").as_bytes()].concat();
            let mut value = format!("value:{index}").into_bytes();
            value.resize(size.map_or(value.len(), |size| size as usize), 0);
            if db.find(key.as_slice()).is_none() {
                db.set_string(key.as_slice(), None, &value, None);
                effects.changed(&key);
                if is_replicated {
                    effects.replicate(&[&b"SET"[..], &key, &value]);
                }
            }
        }
    });
    Ok(())
}

fn describe_object(client: &mut Client, store: &Store, key: &[u8]) -> Result {
    let entry = store.keyspace.databases()[client.db].table().get(Key::new(key));
    let entry = entry.ok_or(Error::NO_SUCH_KEY)?;
    let len = ::persistence::dump::serialized_len(entry.value(), store.settings.dump_format);
    let encoding = encoding_of(entry);
    let idle_secs = entry.usage().idle_secs(store.now());
    let used_at = (store.now().as_secs() as u64 - idle_secs) % (1 << 24);
    client.reply().simple(format!(
        "Value at:{:p} refcount:1 encoding:{encoding} serializedlength:{len} lru:{used_at} lru_seconds_idle:{idle_secs}",
        entry.key().as_ptr(),
    ));
    Ok(())
}

/// The samples are those that client libraries' own tests expect.
fn send_sample(reply: &mut ReplyBuf, kind: &[u8]) -> Result {
    match kind.to_ascii_lowercase().as_slice() {
        b"string" => reply.bulk("Hello World"),
        b"integer" => reply.integer(12345),
        b"double" => reply.double_text(b"3.141"),
        b"bignum" => reply.big_number(b"1234567999999999999999999999999999999"),
        b"null" => reply.null(),
        b"true" => reply.boolean(true),
        b"false" => reply.boolean(false),
        b"verbatim" => reply.text("This is a verbatim\nstring"),
        b"array" | b"set" => {
            if kind.is("set") {
                reply.set(3)
            } else {
                reply.array(3)
            }
            (0..3).for_each(|number| reply.integer(number));
        }
        b"map" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        b"attrib" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n");
            }
            reply.bulk("Some real reply following the attribute");
        }
        _ => {
            return Err(Error::new(
                "ERR Wrong protocol type name. Please use one of the following: string|integer|double|bignum|null|array|set|map|attrib|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
