use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;

/// Strings and integers of every width, with enough repeats for searches to hit.
pub(crate) fn any_text() -> impl Strategy<Value = Vec<u8>> + Clone {
    prop_oneof![
        4 => vec(b'a'..b'e', 0..3),
        2 => (0..20u8).prop_map(|value| value.to_string().into_bytes()),
        2 => (any::<i64>(), 0..64u32).prop_map(|(bits, shift)| (bits >> shift).to_string().into_bytes()),
        1 => (any::<u8>(), 60..140usize).prop_map(|(byte, len)| vec![byte; len]),
    ]
}

/// Some range of indexes in a sequence of `len` items.
pub(crate) fn pick_range((from, to): (Index, Index), len: usize) -> Range<usize> {
    let from = from.index(len + 1);
    let to = to.index(len + 1);
    from.min(to)..from.max(to)
}

pub(crate) fn texts<'a>(items: impl Iterator<Item = Item<'a>>) -> Vec<Vec<u8>> {
    items.map(Item::to_vec).collect()
}

fn pack(model: &[Vec<u8>]) -> Listpack {
    model.iter().map(|text| Item::Bytes(text)).collect()
}

#[test]
fn the_bytes_are_those_that_redict_dumps() {
    let items = ["5", "-1", "4096", "hello", "100000", "10000000000", "-5000000000", "007"];
    let dumped =
        b"5\0\0\0\x08\0\x05\x01\xdf\xff\x02\xf1\0\x10\x03\x85hello\x06\xf2\xa0\x86\x01\x04\
        \xf4\0\xe4\x0bT\x02\0\0\0\x09\xf4\0\x0e\xfa\xd5\xfe\xff\xff\xff\x09\x83007\x04\xff";
    assert_eq!(pack(&items.map(Vec::from)).as_bytes(), dumped);
}

#[test]
fn trailers_widen_where_the_peers_widen_them() {
    let cases: [(usize, &[u8]); 3] =
        [(16377, b"x\x7f\xfe\xff"), (16378, b"x\0\xff\xff\xff"), (16379, b"x\x01\x80\x80\xff")];
    for (len, ending) in cases {
        let text = vec![b'x'; len];
        let pack = pack(std::slice::from_ref(&text));
        assert!(pack.as_bytes().ends_with(ending), "{len}");
        assert_eq!(pack.iter().next_back(), Some(Item::Bytes(&text)));
    }
}

#[test]
fn a_count_too_large_for_the_header_is_found_by_walking() {
    let mut pack: Listpack = std::iter::repeat_n(Item::Int(1), 65_536).collect();
    assert_eq!(Listpack::from_bytes(pack.as_bytes()).unwrap().len(), 65_536);
    pack.remove(pack.range(0..2).span());
    assert_eq!(pack.header_count(), Some(65_534));
}

#[test]
fn each_kind_of_damage_is_named() {
    let check = |bytes: &[u8], error| assert_eq!(Listpack::from_bytes(bytes), Err(error));
    check(b"", ListpackError::Size(0));
    check(b"\x08\0\0\0\0\0\xff", ListpackError::Size(7));
    check(b"\x07\0\0\0\0\0\0", ListpackError::EndMarker);
    check(b"\x09\0\0\0\x01\0\x05\x02\xff", ListpackError::Entry(6));
    check(b"\x0c\0\0\0\x01\0\xf0\xff\xff\xff\xff\xff", ListpackError::Entry(6));
    check(b"\x09\0\0\0\x02\0\x05\x01\xff", ListpackError::Count { claimed: 2, found: 1 });
}

#[test]
fn an_integer_stored_as_a_string_is_still_found() {
    let pack = Listpack::from_bytes(&b"\x0b\0\0\0\x01\0\x8212\x03\xff"[..]).unwrap();
    assert!(pack.iter().seek(Item::Bytes(b"12"), 1).is_some());
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn splices_match_a_vector(edits in vec((any::<(Index, Index)>(), vec(any_text(), 0..6)), 1..20)) {
        let mut actual = Listpack::new();
        let mut model = Vec::new();
        for (bounds, added) in edits {
            let indexes = pick_range(bounds, model.len());
            let items: Vec<_> = added.iter().map(|text| Item::Bytes(text)).collect();
            prop_assert_eq!(&texts(actual.range(indexes.clone())), &model[indexes.clone()]);
            actual.splice(actual.range(indexes.clone()).span(), &items);
            model.splice(indexes, added);

            prop_assert_eq!(Listpack::from_bytes(actual.as_bytes()), Ok(pack(&model)));
            prop_assert!(texts(actual.iter().rev()).iter().eq(model.iter().rev()));
        }
    }

    #[test]
    fn damaged_bytes_are_refused_or_readable(
        model in vec(any_text(), 0..8),
        damage in vec(any::<(Index, u8)>(), 1..3),
    ) {
        let mut bytes = pack(&model).as_bytes().to_vec();
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
        }
        if let Ok(pack) = Listpack::from_bytes(bytes) {
            let forward = texts(pack.iter());
            prop_assert_eq!(forward.len(), pack.len());
            prop_assert!(texts(pack.iter().rev()).iter().eq(forward.iter().rev()));
        }
    }
}
