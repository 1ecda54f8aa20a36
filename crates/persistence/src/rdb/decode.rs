//! Values, from each layout that an RDB has had for them.

use std::io::Read;

use keyspace::{
    Collection, ContentError, End, Entry, Hash, Intset, Item, Limits, List, Listpack, Set,
    SortedSet, UnixMs, Value,
};
use platform::hash::HashSet;
use resp_codec::float::parse_f64_lenient;

use super::error::show_key;
use super::format::{VALKEY_9, kind, list_node};
use super::input::Input;
use super::{Cause, legacy, module, stream};

/// A value that has been checked, and is in the form that the limits call for.
#[derive(Debug)]
pub enum Decoded<'a> {
    String(&'a [u8]),
    Collection(Value),
    /// A stream whose stated length was wrong. It is whole, and now has the right one.
    Recounted(Value, Miscount),
    /// A collection without elements, which no key can hold.
    Empty,
}

#[derive(Debug, Clone, Copy)]
pub struct Miscount {
    stated: u64,
    counted: u64,
}

impl Decoded<'_> {
    pub fn into_entry(self, key: &[u8], expiry: Option<UnixMs>) -> Option<Entry> {
        match self {
            Self::String(string) => Some(Entry::with_string(key, string, expiry)),
            Self::Collection(value) | Self::Recounted(value, _) => {
                Some(Entry::with_value(key, value, expiry))
            }
            Self::Empty => None,
        }
    }

    fn of<T: Collection>(collection: T, is_empty: fn(&T) -> bool) -> Self {
        if is_empty(&collection) { Self::Empty } else { Self::Collection(collection.into_value()) }
    }
}

impl Miscount {
    /// A warning about the key that had it.
    pub fn describe(self, key: &[u8]) -> String {
        format!(
            "The stream {} states a length of {} but holds {} entries, which are all kept",
            show_key(key),
            self.stated,
            self.counted
        )
    }
}

/// `string` is a buffer to reuse, which a string value is left in.
pub(crate) fn decode_value<'a>(
    input: &mut Input<impl Read>,
    version: u16,
    layout: u8,
    limits: &Limits,
    string: &'a mut Vec<u8>,
) -> Result<Decoded<'a>, Cause> {
    // From here on, the two families give their own meanings to the numbers.
    if layout > kind::STREAM_3 && (version == VALKEY_9) != (layout == kind::HASH_VALKEY) {
        return Err(Cause::UnsupportedType(layout));
    }
    Ok(match layout {
        kind::STRING => {
            input.value_into(string)?;
            Decoded::String(string)
        }
        kind::LIST | kind::LIST_ZIPLIST | kind::LIST_OF_ZIPLISTS | kind::LIST_OF_LISTPACKS => {
            Decoded::of(list(input, layout, limits)?, List::is_empty)
        }
        kind::SET | kind::SET_INTSET | kind::SET_LISTPACK => {
            Decoded::of(set(input, layout, limits)?, Set::is_empty)
        }
        kind::HASH | kind::HASH_ZIPMAP | kind::HASH_ZIPLIST | kind::HASH_LISTPACK => {
            Decoded::of(hash(input, layout, limits)?, Hash::is_empty)
        }
        kind::HASH_VALKEY | kind::HASH_EXPIRING | kind::HASH_LISTPACK_EXPIRING => {
            Decoded::of(super::hash::decode(input, layout, limits)?, Hash::is_empty)
        }
        kind::MODULE => return Err(Cause::Module(module::type_name(input)?)),
        kind::ZSET | kind::ZSET_TEXT_SCORES | kind::ZSET_ZIPLIST | kind::ZSET_LISTPACK => {
            Decoded::of(sorted_set(input, layout, limits)?, SortedSet::is_empty)
        }
        kind::STREAM_1 | kind::STREAM_2 | kind::STREAM_3 | kind::STREAM_4 | kind::STREAM_5 => {
            let (stream, stated) = stream::decode(input, layout, limits)?;
            let counted = stream.log.len();
            if stated == counted {
                Decoded::Collection(stream.into_value())
            } else {
                Decoded::Recounted(stream.into_value(), Miscount { stated, counted })
            }
        }
        _ => return Err(Cause::UnsupportedType(layout)),
    })
}

pub(super) fn listpack(input: &mut Input<impl Read>) -> Result<Listpack, Cause> {
    Listpack::from_bytes(input.string()?).map_err(Cause::bad_value)
}

/// A count, then that many items. The count is not trusted to size the vector.
pub(super) fn repeat<R: Read, T>(
    input: &mut Input<R>,
    mut read: impl FnMut(&mut Input<R>) -> Result<T, Cause>,
) -> Result<Vec<T>, Cause> {
    let mut items = Vec::new();
    for _ in 0..input.length()? {
        items.push(read(input)?);
    }
    Ok(items)
}

fn list(input: &mut Input<impl Read>, layout: u8, limits: &Limits) -> Result<List, Cause> {
    let mut list = List::new();
    let mut bytes = Vec::new();
    let nodes = if layout == kind::LIST_ZIPLIST { 1 } else { input.length()? };
    for _ in 0..nodes {
        if layout == kind::LIST_ZIPLIST || layout == kind::LIST_OF_ZIPLISTS {
            for element in legacy::ziplist(&input.string()?)? {
                list.push(End::Back, Item::Bytes(&element), limits);
            }
            continue;
        }
        let container = if layout == kind::LIST { list_node::PLAIN } else { input.length()? };
        match container {
            list_node::PACKED => list.append_listpack(listpack(input)?, limits),
            list_node::PLAIN => {
                input.string_into(&mut bytes)?;
                list.push(End::Back, Item::Bytes(&bytes), limits);
            }
            _ => return Err(Cause::Malformed("unknown kind of list node")),
        }
    }
    Ok(list)
}

fn set(input: &mut Input<impl Read>, layout: u8, limits: &Limits) -> Result<Set, Cause> {
    if layout == kind::SET_INTSET {
        let integers = Intset::from_bytes(input.string()?).map_err(Cause::bad_value)?;
        return Ok(Set::from_intset(integers, limits));
    }
    if layout == kind::SET_LISTPACK {
        return Ok(Set::from_listpack(listpack(input)?, limits)?);
    }
    let len = input.count()?;
    let mut set = Set::new();
    set.prepare_for(len, limits);
    let mut member = Vec::new();
    for _ in 0..len {
        input.string_into(&mut member)?;
        require_new(set.insert(Item::Bytes(&member), limits))?;
    }
    Ok(set)
}

fn hash(input: &mut Input<impl Read>, layout: u8, limits: &Limits) -> Result<Hash, Cause> {
    match layout {
        kind::HASH_LISTPACK => Ok(Hash::from_listpack(listpack(input)?, limits)?),
        kind::HASH_ZIPMAP => hash_of_pairs(&legacy::zipmap(&input.string()?)?, limits),
        kind::HASH_ZIPLIST => hash_of_pairs(&legacy::ziplist(&input.string()?)?, limits),
        _ => plain_hash(input, limits),
    }
}

fn plain_hash(input: &mut Input<impl Read>, limits: &Limits) -> Result<Hash, Cause> {
    let len = input.count()?;
    let mut hash = Hash::new();
    hash.prepare_for(len, limits);
    let mut field = Vec::new();
    let mut value = Vec::new();
    for _ in 0..len {
        input.string_into(&mut field)?;
        input.string_into(&mut value)?;
        require_new(hash.insert(&field, &value, limits))?;
    }
    Ok(hash)
}

fn hash_of_pairs(elements: &[Vec<u8>], limits: &Limits) -> Result<Hash, Cause> {
    let mut hash = Hash::new();
    for [field, value] in pairs(elements)? {
        require_new(hash.insert(field, value, limits))?;
    }
    Ok(hash)
}

fn sorted_set<R: Read>(
    input: &mut Input<R>,
    layout: u8,
    limits: &Limits,
) -> Result<SortedSet, Cause> {
    let binary_score = |input: &mut Input<R>| input.array().map(f64::from_le_bytes);
    let members = match layout {
        kind::ZSET_LISTPACK => return Ok(SortedSet::from_listpack(listpack(input)?, limits)?),
        kind::ZSET => repeat(input, |input| Ok((input.string()?, binary_score(input)?)))?,
        kind::ZSET_TEXT_SCORES => repeat(input, |input| Ok((input.string()?, text_score(input)?)))?,
        _ => {
            let elements = legacy::ziplist(&input.string()?)?;
            let scored = |[member, score]: &[Vec<u8>; 2]| (member.clone(), parse_score(score));
            pairs(&elements)?.iter().map(scored).collect()
        }
    };
    if members.iter().any(|(_, score)| score.is_nan()) {
        return Err(ContentError::Score.into());
    }
    let mut seen = HashSet::with_capacity_and_hasher(members.len(), Default::default());
    require_new(members.iter().all(|(member, _)| seen.insert(member)))?;
    let members = members.iter().map(|(member, score)| (Item::Bytes(member), *score));
    Ok(SortedSet::from_members(members.collect(), limits))
}

/// A length and that many characters, but for three lengths that stand for a value.
fn text_score(input: &mut Input<impl Read>) -> Result<f64, Cause> {
    Ok(match input.byte()? {
        253 => f64::NAN,
        254 => f64::INFINITY,
        255 => f64::NEG_INFINITY,
        len => {
            let mut text = Vec::new();
            input.bytes(len.into(), &mut text)?;
            parse_score(&text)
        }
    })
}

fn parse_score(text: &[u8]) -> f64 {
    parse_f64_lenient(text).unwrap_or(f64::NAN)
}

fn pairs(elements: &[Vec<u8>]) -> Result<&[[Vec<u8>; 2]], Cause> {
    match elements.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(ContentError::Unpaired.into()),
    }
}

pub(super) fn require_new(is_new: bool) -> Result<(), Cause> {
    if is_new { Ok(()) } else { Err(ContentError::Duplicate.into()) }
}
