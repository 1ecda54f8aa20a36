//! Values, in the layouts of RDB 10 and 11. A compact collection is copied whole.

use std::io::Write;

use keyspace::{Hash, List, Set, SortedSet, ValueRef};

use super::format::{kind, list_node};
use super::output::Output;
use super::{Version, stream};

/// The byte that announces what [`encode_value`] will write.
pub(crate) fn kind_of(value: ValueRef<'_>, version: Version) -> u8 {
    match value {
        ValueRef::String(_) => kind::STRING,
        ValueRef::List(_) => kind::LIST_OF_LISTPACKS,
        ValueRef::Set(set) => packed_set(set, version).map_or(kind::SET, |(kind, _)| kind),
        ValueRef::Hash(hash) if hash.as_listpack().is_some() => kind::HASH_LISTPACK,
        ValueRef::Hash(_) => kind::HASH,
        ValueRef::SortedSet(set) if set.as_listpack().is_some() => kind::ZSET_LISTPACK,
        ValueRef::SortedSet(_) => kind::ZSET,
        ValueRef::Stream(_) if version == Version::V10 => kind::STREAM_2,
        ValueRef::Stream(_) => kind::STREAM_3,
    }
}

pub(crate) fn encode_value(out: &mut Output<impl Write>, value: ValueRef<'_>, version: Version) {
    match value {
        ValueRef::String(string) => out.string(string),
        ValueRef::List(list) => encode_list(out, list),
        ValueRef::Set(set) => encode_set(out, set, version),
        ValueRef::Hash(hash) => encode_hash(out, hash),
        ValueRef::SortedSet(set) => encode_sorted_set(out, set),
        ValueRef::Stream(stream) => stream::encode(out, stream, version),
    }
}

fn encode_list(out: &mut Output<impl Write>, list: &List) {
    out.count(list.listpack_count());
    for listpack in list.listpacks() {
        out.length(list_node::PACKED);
        out.string(listpack.as_bytes());
    }
}

fn encode_set(out: &mut Output<impl Write>, set: &Set, version: Version) {
    if let Some((_, bytes)) = packed_set(set, version) {
        return out.string(bytes);
    }
    out.count(set.len());
    set.iter().for_each(|member| out.string(&member.text()));
}

/// The set's own bytes with their kind, if this version has a kind for them.
fn packed_set(set: &Set, version: Version) -> Option<(u8, &[u8])> {
    if let Some(integers) = set.as_intset() {
        return Some((kind::SET_INTSET, integers.as_bytes()));
    }
    let listpack = set.as_listpack().filter(|_| version >= Version::V11)?;
    Some((kind::SET_LISTPACK, listpack.as_bytes()))
}

fn encode_hash(out: &mut Output<impl Write>, hash: &Hash) {
    if let Some(listpack) = hash.as_listpack() {
        return out.string(listpack.as_bytes());
    }
    out.count(hash.len());
    for (field, value) in hash.iter() {
        out.string(&field.text());
        out.string(&value.text());
    }
}

fn encode_sorted_set(out: &mut Output<impl Write>, set: &SortedSet) {
    if let Some(listpack) = set.as_listpack() {
        return out.string(listpack.as_bytes());
    }
    out.count(set.len());
    // From the highest, so that a peer inserts each member at the head of its skip list.
    for (member, score) in set.iter().rev() {
        out.string(&member.text());
        out.raw(&score.to_le_bytes());
    }
}
