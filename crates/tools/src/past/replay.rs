//! Rebuilding the data from one generation, with the server's own loader and commands.

use std::io::{self, Read};
use std::ops::ControlFlow;

use commands::{Caller, CommandTable, Ctx, Db, EffectLog, ExpiredKeys, Settings, View};
use keyspace::{Keyspace, Limits, UnixMs, UsagePolicy};
use persistence::aof::Annotation;
use persistence::rdb::{self, LoadOptions, Loaded};
use resp_codec::{ReplyBuf, parse_u64};

use super::generation::{End, Part, damaged};
use super::memory::Gauge;
use super::{Generation, Item, Libraries, Place, Rebuilt, libraries};
use crate::progress::Progress;
use crate::{text, time};

/// Keys whose expiry has passed are still in it.
pub(crate) struct Data {
    pub keyspace: Keyspace,
    pub libraries: Libraries,
}

struct Replayer {
    data: Data,
    db: usize,
    now: UnixMs,
    table: CommandTable,
    settings: Settings,
    effects: EffectLog,
    reply: ReplyBuf,
    rng: fastrand::Rng,
    gauge: Gauge,
}

/// No file says how many its server had. Each costs a few hundred bytes here, and the default is 16.
const MAX_DATABASES: usize = 16_384;

/// Stops before the first write after `until`, or at `stop`.
pub(super) fn replay(
    generation: &Generation,
    until: Option<UnixMs>,
    stop: Option<Place>,
) -> Result<Rebuilt, String> {
    let first = &generation.parts()[0];
    let Loaded { keyspace, functions, len, warnings, .. } = load_base(first)?;
    let libraries = libraries::name_all(functions).map_err(|cause| damaged(&first.path, cause))?;
    let mut replayer = Replayer::new(Data { keyspace, libraries });
    let mut remarks = warnings;
    for (index, part) in generation.parts().iter().enumerate() {
        replayer.db = 0;
        let start = Place { part: index, offset: if index == 0 { len } else { 0 } };
        let end = generation.walk(start, |place, item| match item {
            Item::Note(Annotation::Time(time)) if until.is_some_and(|until| time > until) => {
                Ok(ControlFlow::Break(()))
            }
            Item::Note(_) => Ok(ControlFlow::Continue(())),
            Item::Command(_) if stop.is_some_and(|stop| place >= stop) => {
                Ok(ControlFlow::Break(()))
            }
            Item::Command(args) => replayer.run(args).map(ControlFlow::Continue),
        })?;
        match end {
            End::Whole => {}
            End::Stopped => break,
            End::Torn => remarks.push(format!(
                "{} ends in the middle of a write, which is left out",
                text::path(&part.path)
            )),
        }
    }
    Ok(Rebuilt {
        data: replayer.data,
        moment: until,
        origin: generation.path().into(),
        written_at: generation.written_at(),
        remarks,
    })
}

fn load_base(part: &Part) -> Result<Loaded, String> {
    let options = LoadOptions {
        databases: MAX_DATABASES,
        limits: Limits::default(),
        usage_policy: UsagePolicy::Recency,
        now: time::now(),
        drop_expired: false,
        forgives_checksum: false,
        spawn: Some(|work| event_loop::spawn_transient("filler", work)),
    };
    if !part.is_rdb {
        return Ok(Loaded::empty(&options));
    }
    let mut source = Watched {
        source: part.read_from(0),
        read_bytes: 0,
        total_bytes: part.len,
        progress: Progress::start(),
        gauge: Gauge::default(),
        shortage: None,
    };
    let loaded = rdb::load(&mut source, &options, || ControlFlow::Continue(()));
    loaded.map_err(|error| match (source.shortage.take(), &error.cause) {
        (Some(shortage), _) => text::cannot("load", &part.path, shortage),
        (None, rdb::Cause::NoSuchDatabase { index, .. }) => {
            text::cannot("load", &part.path, too_many_databases(index))
        }
        (None, _) => text::cannot("load", &part.path, error),
    })
}

impl Replayer {
    fn new(data: Data) -> Self {
        let mut table = CommandTable::default();
        table.add_data_commands();
        Self {
            data,
            db: 0,
            now: time::now(),
            table,
            settings: Settings::default(),
            effects: EffectLog::default(),
            reply: ReplyBuf::default(),
            rng: fastrand::Rng::new(),
            gauge: Gauge::default(),
        }
    }

    fn run(&mut self, args: &[&[u8]]) -> Result<(), String> {
        self.gauge.count_input(args.iter().map(|arg| arg.len()).sum())?;
        let row = self.table.find(args).filter(|row| row.spec.accepts_arg_count(args.len()));
        let Some(handler) = row.and_then(|row| row.data_handler) else {
            return self.run_without_keys(args);
        };
        let effects = self.effects.in_db(self.db);
        let view = View { now: self.now, expired_keys: ExpiredKeys::Keep, touches: false };
        let mut ctx = Ctx {
            db: Db::new(&mut self.data.keyspace, self.db, effects, view, None),
            reply: &mut self.reply,
            effects,
            settings: &self.settings,
            rng: &mut self.rng,
            caller: Caller {
                may_block: false,
                is_replayed: true,
                is_script: false,
                reads_all_keys: true,
            },
            block: None,
            outlet: None,
        };
        let _as_when_a_server_loads_it = handler(&mut ctx, args);
        self.reply.truncate(0);
        self.effects.take_tally();
        if let Some(recorded) = self.effects.take_recorded() {
            self.effects.recycle(recorded);
        }
        drop(self.data.keyspace.take_garbage());
        Ok(())
    }

    /// The commands that a server runs outside the `commands` crate, so that no row is at hand.
    fn run_without_keys(&mut self, args: &[&[u8]]) -> Result<(), String> {
        match (&args[0].to_ascii_lowercase()[..], &args[1..]) {
            (b"select", [db]) => {
                let index = parse_u64(db).filter(|&index| index < MAX_DATABASES as u64);
                self.db = index.ok_or_else(|| too_many_databases(text::word(db)))? as usize;
            }
            (b"function", words) => libraries::replay(&mut self.data.libraries, words)?,
            (b"multi" | b"exec" | b"ping" | b"publish" | b"spublish" | b"script", _) => {}
            _ => {
                return Err(format!(
                    "it has the command {}, which only a server could run. Start one on a copy, \
                     and restore from a backup of that",
                    text::word(args[0])
                ));
            }
        }
        Ok(())
    }
}

fn too_many_databases(index: impl std::fmt::Display) -> String {
    format!("it uses database {index}, and only {MAX_DATABASES} can be restored")
}

/// Shows progress, and fails when memory runs short.
struct Watched<R> {
    source: R,
    read_bytes: u64,
    total_bytes: u64,
    progress: Progress,
    gauge: Gauge,
    shortage: Option<String>,
}

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(buffer)?;
        self.read_bytes += len as u64;
        self.progress.show_share("Loading the snapshot", self.read_bytes, self.total_bytes);
        self.shortage = self.gauge.count_input(len).err();
        match self.shortage {
            Some(_) => Err(io::ErrorKind::OutOfMemory.into()),
            None => Ok(len),
        }
    }
}
