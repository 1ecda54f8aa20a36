//! Reading the target's keys, without a request that would stall its other clients.
//!
//! A huge key is read in pieces, so it may change meanwhile. Only under `WATCH` is the result sure.

use keyspace::{Collection, End, Entry, Hash, Limits, List, Set, SortedSet, UnixMs, Value};
use persistence::dump;
use resp_codec::Frame;
use resp_codec::float::parse_f64;

use super::fetch_stream::fetch_stream;
use super::step::HUGE_BYTES;
use super::target::{Batch, Fault, Target, accept, as_array, as_bytes, as_count, unexpected};
use crate::past::{Libraries, check_room, unpack_libraries};
use crate::text;

pub struct Found {
    pub entry: Entry,
    /// The memory that it takes there.
    pub bytes: usize,
}

/// A key that exists on the target.
struct Measured<'a> {
    /// Its place among the keys that were asked for.
    index: usize,
    key: &'a [u8],
    bytes: usize,
}

#[derive(Clone, Copy)]
struct Size {
    bytes: usize,
    /// A few of its elements have most of those, and any piece may meet them.
    is_uneven: bool,
}

const MAX_ELEMENTS_PER_PIECE: u64 = 1000;
/// An uneven key is read so many elements at a time, unless that takes more than so many requests.
const UNEVEN_ELEMENTS_PER_PIECE: u64 = 8;
const MAX_UNEVEN_PIECES: u64 = 16_384;
/// `MEMORY USAGE` scales so many elements by the count of them all, and is exact for fewer.
const SAMPLES: &[u8] = b"128";
/// No element takes under 8 bytes, so a key with more than the samples is estimated above this.
const SURE_BYTES: usize = 1024;

/// Calls `visit` with the index of each key that exists in the selected database, in any order.
pub fn fetch(
    target: &mut Target,
    keys: &[&[u8]],
    mut visit: impl FnMut(usize, Found) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut measured = measure(target, keys)?;
    for Measured { index, key, bytes } in measured.extract_if(.., |it| it.bytes > HUGE_BYTES) {
        if let Some(entry) = fetch_huge(target, key, bytes)? {
            visit(index, Found { entry, bytes })?;
        }
    }
    for group in measured.split_inclusive(ends_group()) {
        fetch_whole(target, group, &mut visit)?;
    }
    Ok(())
}

pub fn fetch_libraries(target: &mut Target) -> Result<Libraries, Fault> {
    unpack_libraries(as_bytes(&target.call(&["FUNCTION", "DUMP"])?)?)
        .map_err(|cause| Fault::Fatal(format!("Can't read the target's functions: {cause}")))
}

/// An estimate grows with the count of elements. So a key that it finds small has few enough to be
/// measured whole, which shows any large ones that the samples have missed.
fn measure<'a>(target: &mut Target, keys: &[&'a [u8]]) -> Result<Vec<Measured<'a>>, Fault> {
    let estimates = usages(target, keys.iter().copied(), SAMPLES)?.into_iter().enumerate();
    let (mut unsure, mut measured): (Vec<_>, Vec<_>) = estimates
        .filter_map(|(index, bytes)| Some(Measured { index, key: keys[index], bytes: bytes? }))
        .partition(|it| (SURE_BYTES..=HUGE_BYTES).contains(&it.bytes));
    for group in unsure.split_inclusive_mut(ends_group()) {
        let exact = usages(target, group.iter().map(|it| it.key), b"0")?;
        for (key, bytes) in group.iter_mut().zip(exact) {
            key.bytes = bytes.unwrap_or(0);
        }
    }
    measured.append(&mut unsure);
    Ok(measured)
}

/// For cutting keys into groups that are asked for at once. A group ends when it has become huge.
fn ends_group() -> impl FnMut(&Measured<'_>) -> bool {
    let mut group_bytes = 0;
    move |key| {
        group_bytes += key.bytes;
        let is_full = group_bytes > HUGE_BYTES;
        if is_full {
            group_bytes = 0;
        }
        is_full
    }
}

fn usages<'a>(
    target: &mut Target,
    keys: impl Iterator<Item = &'a [u8]>,
    samples: &[u8],
) -> Result<Vec<Option<usize>>, Fault> {
    let mut batch = Batch::default();
    keys.for_each(|key| batch.add(&[&b"MEMORY"[..], b"USAGE", key, b"SAMPLES", samples]));
    let as_bytes = |reply: &Frame| reply.as_integer().map(|bytes| bytes.max(0) as usize);
    Ok(target.send(&batch)?.iter().map(as_bytes).collect())
}

/// How many elements to ask for at once, given the command that counts them.
fn piece_len(target: &mut Target, count: &str, key: &[u8], size: Size) -> Result<u64, Fault> {
    let len = as_count(&target.call(&[count.as_bytes(), key])?)?;
    let mut piece_len = len / (size.bytes / HUGE_BYTES).max(1) as u64;
    if size.is_uneven {
        piece_len = piece_len.min(UNEVEN_ELEMENTS_PER_PIECE.max(len / MAX_UNEVEN_PIECES));
    }
    Ok(piece_len.clamp(1, MAX_ELEMENTS_PER_PIECE))
}

fn fetch_whole(
    target: &mut Target,
    group: &[Measured<'_>],
    visit: &mut impl FnMut(usize, Found) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut batch = Batch::default();
    for &Measured { key, .. } in group {
        batch.add(&[&b"PEXPIRETIME"[..], key]);
        batch.add(&[&b"DUMP"[..], key]);
    }
    let replies = target.send(&batch)?;
    let (pairs, _) = replies.as_chunks();
    for (&Measured { index, key, bytes }, [expiry, payload]) in group.iter().zip(pairs) {
        if let Some(entry) = decode(key, payload, as_expiry(expiry))? {
            visit(index, Found { entry, bytes })?;
        }
    }
    Ok(())
}

fn decode(key: &[u8], payload: &Frame, expiry: Option<UnixMs>) -> Result<Option<Entry>, Fault> {
    let Some(payload) = payload.as_bytes() else { return Ok(None) };
    dump::restore(payload, key, expiry, &Limits::default()).map(Some).map_err(|error| {
        let key = text::word(key);
        Fault::Fatal(format!("Can't read the target's {key}: {error}. Leave it out with --exclude"))
    })
}

fn fetch_huge(target: &mut Target, key: &[u8], bytes: usize) -> Result<Option<Entry>, Fault> {
    let refusal = |cause| Fault::Fatal(format!("Can't read {}: {cause}", text::word(key)));
    check_room(2 * bytes as u64).map_err(refusal)?;
    let estimate_from_first_few = usages(target, [key].into_iter(), b"5")?[0].unwrap_or(0);
    let size = Size { bytes, is_uneven: bytes > 2 * estimate_from_first_few };
    let expiry = as_expiry(&target.call(&[&b"PEXPIRETIME"[..], key])?);
    let kind = target.call(&[&b"TYPE"[..], key])?;
    let value = match as_bytes(&kind)? {
        b"string" => fetch_string(target, key).map(Some),
        b"list" => fetch_list(target, key, size),
        b"set" => fetch_set(target, key, size),
        b"zset" => fetch_sorted_set(target, key, size),
        b"hash" => fetch_hash(target, key, size),
        b"stream" => {
            piece_len(target, "XLEN", key, size).and_then(|len| fetch_stream(target, key, len))
        }
        _ => Ok(None),
    };
    match value {
        Ok(Some(value)) => return Ok(Some(Entry::with_value(key, value, expiry))),
        // A reply may still be on its way, and would be taken for the next.
        Err(fault @ Fault::Interrupted(_)) => return Err(fault),
        Err(fault) if target.call(&[&b"TYPE"[..], key])? == kind => return Err(fault),
        _ => {}
    }
    // It has just been replaced or emptied, or has state that no other command shows.
    decode(key, &target.call(&[&b"DUMP"[..], key])?, expiry)
}

fn fetch_string(target: &mut Target, key: &[u8]) -> Result<Value, Fault> {
    let mut string = Vec::new();
    loop {
        let first = string.len().to_string();
        let last = (string.len() + HUGE_BYTES - 1).to_string();
        let piece = target.call(&[&b"GETRANGE"[..], key, first.as_bytes(), last.as_bytes()])?;
        string.extend_from_slice(as_bytes(&piece)?);
        if as_bytes(&piece)?.len() < HUGE_BYTES {
            return Ok(Value::string(string));
        }
    }
}

fn fetch_list(target: &mut Target, key: &[u8], size: Size) -> Result<Option<Value>, Fault> {
    let piece_len = piece_len(target, "LLEN", key, size)? as usize;
    let mut list = List::new();
    loop {
        let first = list.len().to_string();
        let last = (list.len() + piece_len - 1).to_string();
        let piece = target.call(&[&b"LRANGE"[..], key, first.as_bytes(), last.as_bytes()])?;
        for element in as_array(&piece)? {
            list.push(End::Back, as_bytes(element)?.into(), &Limits::default());
        }
        if as_array(&piece)?.len() < piece_len {
            return Ok((!list.is_empty()).then(|| list.into_value()));
        }
    }
}

fn fetch_set(target: &mut Target, key: &[u8], size: Size) -> Result<Option<Value>, Fault> {
    let mut set = Set::new();
    scan(target, ["SCARD", "SSCAN"], key, size, |_, members| {
        for &member in members {
            set.insert(member.into(), &Limits::default());
        }
        Ok(())
    })?;
    Ok((!set.is_empty()).then(|| set.into_value()))
}

fn fetch_sorted_set(target: &mut Target, key: &[u8], size: Size) -> Result<Option<Value>, Fault> {
    let mut set = SortedSet::new();
    scan(target, ["ZCARD", "ZSCAN"], key, size, |_, words| {
        for [member, score] in words.as_chunks().0 {
            set.insert(member, parse_f64(score).ok_or_else(unexpected)?, &Limits::default());
        }
        Ok(())
    })?;
    Ok((!set.is_empty()).then(|| set.into_value()))
}

fn fetch_hash(target: &mut Target, key: &[u8], size: Size) -> Result<Option<Value>, Fault> {
    let mut hash = Hash::new();
    scan(target, ["HLEN", "HSCAN"], key, size, |target, words| {
        let pairs = words.as_chunks().0;
        let names: Vec<_> = pairs.iter().map(|&[name, _]| name).collect();
        for ([name, value], expiry) in pairs.iter().zip(fetch_expiries(target, key, &names)?) {
            hash.insert_with_expiry(name, value, expiry, &Limits::default());
        }
        Ok(())
    })?;
    Ok((!hash.is_empty()).then(|| hash.into_value()))
}

fn fetch_expiries(
    target: &mut Target,
    key: &[u8],
    fields: &[&[u8]],
) -> Result<Vec<Option<UnixMs>>, Fault> {
    let count = fields.len().to_string();
    let request = [&[b"HPEXPIRETIME", key, b"FIELDS", count.as_bytes()], fields].concat();
    let reply = target.try_call(&request)?;
    if reply.as_error().is_some_and(|error| error.starts_with(b"ERR unknown command")) {
        return Ok(vec![None; fields.len()]);
    }
    Ok(as_array(&accept(reply)?)?.iter().map(as_expiry).collect())
}

fn scan(
    target: &mut Target,
    [count, command]: [&str; 2],
    key: &[u8],
    size: Size,
    mut visit: impl FnMut(&mut Target, &[&[u8]]) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let piece_len = piece_len(target, count, key, size)?.to_string();
    let mut cursor = b"0".to_vec();
    loop {
        let reply =
            target.call(&[command.as_bytes(), key, &cursor, b"COUNT", piece_len.as_bytes()])?;
        let [next, piece] = as_array(&reply)? else { return Err(unexpected()) };
        let words = as_array(piece)?.iter().map(as_bytes).collect::<Result<Vec<_>, _>>()?;
        if !words.is_empty() {
            visit(target, &words)?;
        }
        cursor = as_bytes(next)?.to_vec();
        if cursor == b"0" {
            return Ok(());
        }
    }
}

fn as_expiry(reply: &Frame) -> Option<UnixMs> {
    reply.as_integer().filter(|&time| time >= 0).map(UnixMs)
}
