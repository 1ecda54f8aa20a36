//! Finding out, before anything is written, whether the target would take the whole plan.

use std::collections::BTreeSet;

use persistence::dialect::{Dialect, Features};
use resp_codec::Frame;

use super::pieces;
use super::plan::{KEYS_PER_BATCH, Plan};
use super::position::Fate;
use super::request::{OWN_PREFIX, new_own_key};
use super::step::{HUGE_BYTES, Method, Step};
use super::target::{Batch, Fault, Target, accept};
use crate::text::{self, megabytes};

/// About what a key takes in a peer, beyond what it takes here.
const PEER_KEY_BYTES: i64 = 64;

pub fn check(plan: &Plan<'_>, target: &mut Target) -> Result<(), Fault> {
    if plan.is_empty() {
        return Ok(());
    }
    check_plan_is_current(plan, target)?;
    check_memory(plan, target)?;
    check_formats(plan, target)?;
    check_rights(plan, target).map_err(|fault| match fault {
        Fault::Fatal(cause) if cause.contains("NOPERM") => Fault::Fatal(format!(
            "{cause}. A restore needs +@read +@write +@transaction +info +select, on the keys that \
             it restores and on {OWN_PREFIX}*, and +function for libraries"
        )),
        other => other,
    })
}

/// Fails if a restart or a failover has cost the target what the plan was compared with. The keys
/// that the plan leaves alone could then be missing, and the journal would call them dealt with.
pub fn check_plan_is_current(plan: &Plan<'_>, target: &Target) -> Result<(), Fault> {
    if plan.counts_on_targets_keys() && target.heritage().fate_of(&plan.position) == Fate::Lost {
        let cause = "The target has lost writes that it had when the plan was made";
        return Err(Fault::Fatal(format!("{cause}, so it needs a new plan")));
    }
    Ok(())
}

fn check_memory(plan: &Plan<'_>, target: &Target) -> Result<(), Fault> {
    let number = |field| target.info().number(field).unwrap_or(0);
    let limit = number("maxmemory");
    let used = number("used_memory").saturating_sub(number("mem_not_counted_for_evict"));
    let overhead = if target.peer().is_some() { PEER_KEY_BYTES } else { 0 };
    let mut growth = 0;
    let mut peak = 0;
    for step in &plan.steps {
        // A huge key is built before the old one goes.
        let staged = if step.is_huge() { step.old_bytes() } else { 0 };
        growth += step.bytes as i64 + overhead - step.old_bytes() as i64;
        peak = peak.max(growth + staged as i64);
    }
    // A batch is in the target's input, and then in its transaction.
    peak += peak.min(2 * HUGE_BYTES as i64);
    if limit == 0 || used + peak as u64 <= limit {
        return Ok(());
    }
    let harm = match target.info().text("maxmemory_policy") {
        "noeviction" => "refuse writes",
        _ => "evict keys",
    };
    Err(Fault::Fatal(format!(
        "The restore needs about {}, and the target has {} left under its maxmemory, so it would \
         {harm}. Raise maxmemory, or restore fewer keys with --match",
        megabytes(peak as u64),
        megabytes(limit.saturating_sub(used))
    )))
}

fn check_formats(plan: &Plan<'_>, target: &Target) -> Result<(), Fault> {
    let Some(peer) = target.peer() else { return Ok(()) };
    let now = target.now();
    for step in &plan.steps {
        let features = Features::of(step.entry.value(), now);
        if !peer.reads(Dialect::Following(Some(peer)).version_for(features)) {
            return Err(Fault::Fatal(format!(
                "{} has {}, which the target can't hold. Leave it out with --exclude",
                text::word(step.key()),
                features.describe()
            )));
        }
    }
    Ok(())
}

/// A server checks a command as it is queued, so nothing needs to run.
fn check_rights(plan: &Plan<'_>, target: &mut Target) -> Result<(), Fault> {
    let own = &new_own_key()[..];
    target.call(&["MULTI"])?;
    target.call(&["EXEC"])?;
    if !plan.libraries.is_empty() {
        let mut batch = Batch::default();
        batch.add(&["FUNCTION", "LOAD", ""]);
        try_out(target, &batch)?;
    }
    for steps in plan.by_database() {
        target.select(steps[0].db)?;
        target.call(&[&b"WATCH"[..], own])?;
        target.call(&["UNWATCH"])?;
        try_out(target, &commands_for(steps, own, target)?)?;
        if !may_write_any_key(target, own)? {
            for steps in steps.chunks(KEYS_PER_BATCH) {
                let mut batch = Batch::default();
                steps.iter().for_each(|step| batch.add(&[&b"MSETNX"[..], step.key(), b""]));
                try_out(target, &batch)?;
            }
        }
    }
    Ok(())
}

/// One request of each form that these steps will send.
fn commands_for(steps: &[Step<'_>], own: &[u8], target: &Target) -> Result<Batch, Fault> {
    let mut batch = Batch::default();
    let own_requests: [&[&[u8]]; 7] = [
        &[b"GET", own],
        &[b"SET", own, b""],
        &[b"MSETNX", own, b""],
        &[b"RESTORE", own, b"0", b""],
        &[b"RENAME", own, own],
        &[b"PEXPIRE", own, b"1"],
        &[b"UNLINK", own],
    ];
    own_requests.iter().for_each(|request| batch.add(request));
    let mut names = BTreeSet::new();
    for step in steps.iter().filter(|step| step.method() == Method::Alone) {
        let key = step.key();
        let requests: [&[&[u8]]; 5] = [
            &[b"MEMORY", b"USAGE", key],
            &[b"PEXPIRETIME", own],
            &[b"RENAME", own, key],
            &[b"PERSIST", key],
            &[b"PEXPIREAT", key, b"1"],
        ];
        requests.iter().for_each(|request| batch.add(request));
        pieces::split(step.entry.value(), own, target.now(), &mut |request| {
            let name_len = request.iter().position(|&word| word == own).unwrap_or(1);
            if names.insert(request[..name_len].concat()) {
                batch.add(request);
            }
            Ok(())
        })?;
    }
    Ok(batch)
}

/// Only a pattern of nothing but stars matches both the empty key and a random one.
fn may_write_any_key(target: &mut Target, own: &[u8]) -> Result<bool, Fault> {
    let random = &own[OWN_PREFIX.len()..];
    target.call(&["MULTI"])?;
    let reply = target.try_call(&[&b"MSETNX"[..], b"", b"", random, b""])?;
    target.call(&["DISCARD"])?;
    let is_denied = |reply: &Frame| reply.as_error().is_some_and(|it| it.starts_with(b"NOPERM"));
    if is_denied(&reply) { Ok(false) } else { accept(reply).map(|_| true) }
}

fn try_out(target: &mut Target, batch: &Batch) -> Result<(), Fault> {
    // Were this refused within the batch, the rest would run.
    target.call(&["MULTI"])?;
    target.send(batch)?;
    target.call(&["DISCARD"]).map(drop)
}
