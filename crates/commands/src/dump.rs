//! Values as portable payloads: `DUMP` and `RESTORE`.

use keyspace::{Location, UnixMs};
use persistence::dialect::Features;
use persistence::dump;
use persistence::rdb::{UsageHint, Version};

use crate::replicate::{replicate_key, replicate_removal};
use crate::{
    Arg, Args, Categories, Class, Command, Ctx, Cursor, Error, Flags, KeyFlags, Result, Spec, tips,
};

pub(crate) fn commands() -> Vec<Command> {
    let restoring = |name, summary| {
        let syntax = "key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds | FREQ frequency]";
        Spec::new(name, -4, syntax, summary)
            .flags(Flags::STORE)
            .acl(Categories::KEYSPACE | Categories::DANGEROUS)
            .key(1, KeyFlags::REPLACE)
    };
    vec![
        Spec::new("dump", 2, "key", "Returns a key's value as a payload for RESTORE.")
            .flags(Flags::READONLY)
            .acl(Categories::KEYSPACE)
            .key(1, KeyFlags::READ)
            .tips(&[tips::NONDETERMINISTIC])
            .run(dump),
        restoring("restore", "Makes a key from a DUMP payload.").run(restore),
        restoring("restore-asking", "RESTORE, as a cluster node's MIGRATE sends it.")
            .flags(Flags::ASKING)
            .run(restore),
    ]
}

fn dump(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let now = ctx.db.now();
    let payload = ctx.db.read(args[1]).map(|entry| ctx.settings.dump(args[1], entry.value(), now));
    ctx.reply.bulk_or_null(payload.transpose()?);
    Ok(())
}

fn restore(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let ttl = args[2];
    let payload = args[3];
    let options = Options::parse(&args[4..])?;
    if !options.replace && ctx.db.find(key).is_some() {
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let now = ctx.db.now();
    let expiry = match ttl.integer()? {
        ..0 => return Err(Error::new("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        at_ms if options.is_absolute => Some(UnixMs(at_ms)),
        ttl_ms => Some(UnixMs(now.0.saturating_add(ttl_ms))),
    };
    let entry = dump::restore(payload, key, expiry, &ctx.settings.limits);
    let entry = entry.map_err(|error| format!("ERR {error}"))?;

    let features = Features::of(entry.value(), now);
    if !features.is_empty() {
        ctx.require(features, key)?;
    }

    let new_type = entry.value().type_name();
    let old_type = ctx.db.displace(key);
    ctx.reply.ok();
    if expiry.is_some_and(|expiry| ctx.db.is_past(expiry)) {
        if old_type.is_some() {
            ctx.effects.wrote(key, Class::GENERIC, "del");
            replicate_removal(ctx, key, ctx.settings.unlink_replaced);
        }
        return Ok(());
    }
    let at = ctx.db.create(key, entry);
    ctx.db.set_usage(at, options.usage.resolve(ctx.db.usage_policy(), now));
    ctx.effects.wrote(key, Class::GENERIC, "restore");
    if let Some(old_type) = old_type {
        ctx.effects.notify_overwritten(key, old_type, new_type);
    }
    if features == Features::FIELD_EXPIRY {
        // No payload with field expiry suits both families.
        replicate_key(ctx, key);
    } else if ctx.effects.is_replicating() {
        replicate_restore(ctx, args, at, expiry.filter(|_| !options.is_absolute));
    }
    Ok(())
}

/// A time to live goes out as a moment, and a payload in a version that the replicas read.
fn replicate_restore(ctx: &Ctx<'_>, args: Args<'_>, at: Location, moment: Option<UnixMs>) {
    let format = ctx.settings.dump_format;
    let shared_version = format.version.min(Version::V11);
    let is_too_new = dump::version_of(args[3]) > Some(shared_version as u16);
    let payload = is_too_new.then(|| {
        let format = dump::Format { version: shared_version, ..format };
        dump::dump_at(ctx.db.entry(at).value(), format, ctx.db.now())
    });
    let moment = moment.map(|moment| moment.0.to_string());
    let mut request = args.to_vec();
    if let Some(payload) = &payload {
        request[3] = payload;
    }
    if let Some(moment) = &moment {
        request[2] = moment.as_bytes();
        request.push(b"ABSTTL");
    }
    ctx.effects.replicate(&request);
}

#[derive(Default)]
struct Options {
    replace: bool,
    is_absolute: bool,
    usage: UsageHint,
}

impl Options {
    fn parse(args: Args<'_>) -> Result<Self> {
        let mut options = Self::default();
        let mut cursor = Cursor::new(args);
        while let Some(word) = cursor.next() {
            if word.is("replace") {
                options.replace = true;
            } else if word.is("absttl") {
                options.is_absolute = true;
            } else if word.is("idletime") && options.usage.frequency.is_none() {
                let invalid = Error::new("ERR Invalid IDLETIME value, must be >= 0");
                options.usage.idle_secs =
                    Some(cursor.value()?.integer()?.try_into().or(Err(invalid))?);
            } else if word.is("freq") && options.usage.idle_secs.is_none() {
                let invalid = Error::new("ERR Invalid FREQ value, must be >= 0 and <= 255");
                options.usage.frequency =
                    Some(cursor.value()?.integer()?.try_into().or(Err(invalid))?);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }
}
