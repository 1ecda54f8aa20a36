//! The subcommands that operators change things with. Each changes all that it names, or nothing.

use resp_codec::{ReplyBuf, glob, parse_i64};

use super::{Answer, Args, Handled, NOT_AN_INTEGER, Outcome, shown};
use crate::config::{GroupOptions, OptionError, is_valid_group_name, parse_quorum};
use crate::context::{Context, CrashPoints};
use crate::env::Task;
use crate::{Address, Effect, GroupConfig, Level, Sentinel};

/// The settings that `SENTINEL CONFIG` has, besides `loglevel`. The others need the file.
const RUNTIME_SETTINGS: usize = 6;
const LOG_LEVELS: [&str; 5] = ["debug", "verbose", "notice", "warning", "nothing"];
const CRASH_POINTS: [&str; 2] = ["crash-after-election", "crash-after-promotion"];

pub(super) fn monitor(sentinel: &mut Sentinel, args: Args<'_>, _: &mut ReplyBuf) -> Handled {
    parse_i64(args[3]).and(parse_i64(args[2])).ok_or(NOT_AN_INTEGER)?;
    let quorum = parse_quorum(args[3]).ok_or("ERR Quorum must be 1 or greater.")?;
    wire::parse_port(args[2]).ok_or("ERR Invalid port number.")?;
    let primary = Address::parse(args[1], args[2])
        .filter(|address| sentinel.cx.options.accepts(&address.host));
    let primary = primary.ok_or("ERR Invalid IP address or hostname specified")?;
    let name = str::from_utf8(args[0]).ok().filter(|name| is_valid_group_name(name));
    let name = name.ok_or("ERR A master name cannot hold spaces, commas or control characters")?;
    if sentinel.ids_by_name.contains_key(name) {
        return Err("ERR Duplicate master name.".into());
    }
    sentinel.add_group(GroupConfig::new(name.to_owned(), primary, quorum));
    sentinel.after_save(Answer::Ok)
}

pub(super) fn remove(sentinel: &mut Sentinel, args: Args<'_>, _: &mut ReplyBuf) -> Handled {
    let name = sentinel.group(args[0])?.0.name.clone();
    if let Some(group) =
        sentinel.ids_by_name.remove(&name).and_then(|id| sentinel.groups.remove(&id))
    {
        group.close(&mut sentinel.cx).add_to(&mut sentinel.removed);
    }
    sentinel.after_save(Answer::Ok)
}

pub(super) fn set(sentinel: &mut Sentinel, args: Args<'_>, _: &mut ReplyBuf) -> Handled {
    let (group, cx) = sentinel.group(args[0])?;
    let mut options = group.options.clone();
    let mut changes = Vec::new();
    let mut rest = &args[1..];
    while let Some(name) = rest.split_off_first() {
        let lowered = name.to_ascii_lowercase();
        let value_count = if lowered == b"rename-command" { 2 } else { 1 };
        let values = rest.split_off(..value_count).unwrap_or_default();
        set_option(&mut options, &lowered, values, cx)?;
        let mut words = vec![shown(name)];
        match &lowered[..] {
            b"auth-pass" => words.push("******".into()),
            _ => words.extend(values.iter().map(|value| shown(value))),
        }
        changes.push(words.join(" "));
    }
    group.options = options;
    group.apply_options(cx);
    for change in changes {
        group.announce_setting(&change, cx);
    }
    sentinel.after_save(Answer::Ok)
}

fn set_option(
    options: &mut GroupOptions,
    name: &[u8],
    values: Args<'_>,
    cx: &Context,
) -> Result<(), String> {
    options.set(name, values).map_err(|error| match error {
        OptionError::Unknown => {
            format!("ERR Unknown option or number of arguments for SENTINEL SET '{}'", shown(name))
        }
        OptionError::Invalid(_) => format!(
            "ERR Invalid argument '{}' for SENTINEL SET '{}'",
            shown(values[0]),
            shown(name)
        ),
    })?;
    let (kind, script) = match name {
        b"notification-script" => ("Notification", &options.notification_script),
        b"client-reconfig-script" => ("Client reconfiguration", &options.reconfig_script),
        _ => return Ok(()),
    };
    if cx.options.denies_scripts_reconfig() {
        return Err(
            "ERR Reconfiguration of scripts path is denied for security reasons. Check the \
                    deny-scripts-reconfig configuration directive in your Sentinel configuration"
                .into(),
        );
    }
    if script.as_deref().is_some_and(|path| !(cx.process.is_executable)(path)) {
        return Err(format!("ERR {kind} script seems non existing or non executable"));
    }
    Ok(())
}

pub(super) fn config(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    if args[0].eq_ignore_ascii_case(b"set") && args.len() > 2 {
        set_config(&mut sentinel.cx, &args[1..])?;
        return sentinel.after_save(Answer::Ok);
    }
    if !args[0].eq_ignore_ascii_case(b"get") {
        return Err(
            "ERR Only SENTINEL CONFIG GET <param> [<param> <param> ...] / SET <param> <value> \
                    [<param> <value> ...] are supported."
                .into(),
        );
    }
    check_patterns(&args[1..])?;
    let own = sentinel.cx.options.values().into_iter().take(RUNTIME_SETTINGS);
    let mut settings: Vec<_> =
        own.map(|(name, value, default)| (name, value.unwrap_or(default.into()))).collect();
    settings.push(("loglevel", sentinel.cx.process.log_level.into()));
    settings.retain(|(name, _)| {
        args[1..].iter().any(|pattern| glob::matches_ignoring_case(pattern, name.as_bytes()))
    });
    reply.map(settings.len());
    for (name, value) in settings {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(Outcome::Done)
}

fn set_config(cx: &mut Context, args: Args<'_>) -> Result<(), String> {
    let mut options = cx.options.clone();
    let mut log_level = cx.process.log_level;
    let mut seen = Vec::new();
    for pair in args.chunks(2) {
        let name = pair[0].to_ascii_lowercase();
        let is_known =
            options.values()[..RUNTIME_SETTINGS].iter().any(|(known, ..)| known.as_bytes() == name);
        if !is_known && name != b"loglevel" {
            return Err(format!("ERR Invalid argument '{}' to SENTINEL CONFIG SET", shown(&name)));
        }
        if seen.contains(&name) {
            return Err(format!(
                "ERR Duplicate argument '{}' to SENTINEL CONFIG SET",
                shown(&name)
            ));
        }
        let value =
            pair.get(1).ok_or_else(|| format!("ERR Missing argument '{}' value", shown(&name)))?;
        let invalid = || {
            format!(
                "ERR Invalid value '{}' to SENTINEL CONFIG SET '{}'",
                shown(value),
                shown(&name)
            )
        };
        if is_known {
            options.set(&name, value).map_err(|_| invalid())?;
        } else {
            log_level = LOG_LEVELS
                .iter()
                .find(|level| value.eq_ignore_ascii_case(level.as_bytes()))
                .ok_or_else(invalid)?;
        }
        seen.push(name);
    }
    cx.options = options;
    cx.process.log_level = log_level;
    cx.env.emit(Effect::SetLogLevel(log_level));
    cx.links.set_sentinel_access(&cx.sentinel_access(), &mut cx.env);
    Ok(())
}

pub(super) fn reset(sentinel: &mut Sentinel, args: Args<'_>, _: &mut ReplyBuf) -> Handled {
    check_patterns(&args[..1])?;
    let mut count = 0;
    for group in
        sentinel.groups.values_mut().filter(|group| glob::matches(args[0], group.name.as_bytes()))
    {
        group.reset(&mut sentinel.cx);
        count += 1;
    }
    sentinel.after_save(Answer::Count(count))
}

pub(super) fn forget(sentinel: &mut Sentinel, args: Args<'_>, _: &mut ReplyBuf) -> Handled {
    let (group, cx) = sentinel.group(args[0])?;
    if !group.forget(args[1], cx) {
        return Err(format!(
            "ERR No replica or Sentinel of that master has the ID or address '{}'",
            shown(args[1])
        ));
    }
    sentinel.after_save(Answer::Ok)
}

pub(super) fn flush(sentinel: &mut Sentinel, _: Args<'_>, _: &mut ReplyBuf) -> Handled {
    sentinel.after_save(Answer::Ok)
}

pub(super) fn failover(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    let is_coordinated = match args[1..] {
        [] => false,
        [word] if word.eq_ignore_ascii_case(b"coordinated") => true,
        _ => return Err("ERR syntax error".into()),
    };
    let (group, cx) = sentinel.group(args[0])?;
    group.force_failover(is_coordinated, cx)?;
    reply.ok();
    Ok(Outcome::Done)
}

pub(super) fn debug(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    let mut timing = sentinel.cx.env.timing.clone();
    if args.is_empty() {
        reply.map(timing.periods().len());
        for (name, period_ms) in timing.periods() {
            reply.bulk(name);
            reply.bulk_integer(*period_ms);
        }
        return Ok(Outcome::Done);
    }
    for pair in args.chunks(2) {
        let found = timing
            .periods()
            .into_iter()
            .find(|(name, _)| pair[0].eq_ignore_ascii_case(name.as_bytes()));
        let (Some((_, period_ms)), Some(value)) = (found, pair.get(1)) else {
            return Err(format!(
                "ERR Unknown option or number of arguments for SENTINEL DEBUG '{}'",
                shown(pair[0])
            ));
        };
        let invalid = || {
            format!(
                "ERR Invalid argument '{}' for SENTINEL DEBUG '{}'",
                shown(value),
                shown(pair[0])
            )
        };
        *period_ms = parse_i64(value).filter(|&ms| ms > 0).ok_or_else(invalid)?.cast_unsigned();
    }
    let cx = &mut sentinel.cx;
    cx.env.timing = timing;
    cx.links.ids().for_each(|link| cx.env.agenda.wake(Task::Link(link)));
    sentinel.groups.values().for_each(|group| group.wake(cx));
    reply.ok();
    Ok(Outcome::Done)
}

pub(super) fn simulate_failure(
    sentinel: &mut Sentinel,
    args: Args<'_>,
    reply: &mut ReplyBuf,
) -> Handled {
    let has = |word: &str| args.iter().any(|arg| arg.eq_ignore_ascii_case(word.as_bytes()));
    if has("help") {
        reply.bulks(CRASH_POINTS);
        return Ok(Outcome::Done);
    }
    let is_point =
        |arg: &&[u8]| CRASH_POINTS.iter().any(|point| arg.eq_ignore_ascii_case(point.as_bytes()));
    if !args.iter().all(is_point) {
        return Err("ERR Unknown failure simulation specified".into());
    }
    let [after_election, after_promotion] = CRASH_POINTS.map(has);
    sentinel.cx.crash_points = CrashPoints { after_election, after_promotion, reached: None };
    sentinel.cx.env.log(
        Level::Warning,
        "Failure simulation: this Sentinel will exit during its next failover".into(),
    );
    reply.ok();
    Ok(Outcome::Done)
}

fn check_patterns(patterns: Args<'_>) -> Result<(), String> {
    let are_affordable = patterns.iter().all(|pattern| glob::is_affordable(pattern));
    if are_affordable { Ok(()) } else { Err(glob::UNAFFORDABLE.into()) }
}
