use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::listpack::tests::{any_text, pick_range, texts};

type Model = Vec<Vec<u8>>;

#[derive(Debug, Clone)]
enum Change {
    Push(End, Vec<Vec<u8>>),
    Pop(End, usize),
    Insert(Index, Vec<u8>),
    Set(Index, Vec<u8>),
    RemoveEqual(Vec<u8>, End, usize),
    Share,
    Reload,
}

fn any_change() -> impl Strategy<Value = Change> {
    let end = || prop_oneof![Just(End::Front), Just(End::Back)];
    let text =
        || prop_oneof![9 => any_text(), 1 => (1000..5000usize).prop_map(|len| vec![b'x'; len])];
    prop_oneof![
        5 => (end(), vec(text(), 1..5)).prop_map(|(end, items)| Change::Push(end, items)),
        3 => (end(), 0..6usize).prop_map(|(end, count)| Change::Pop(end, count)),
        3 => (any::<Index>(), text()).prop_map(|(at, item)| Change::Insert(at, item)),
        2 => (any::<Index>(), text()).prop_map(|(at, item)| Change::Set(at, item)),
        2 => (any_text(), end(), 1..4usize).prop_map(|(item, end, n)| Change::RemoveEqual(item, end, n)),
        1 => Just(Change::Share),
        1 => Just(Change::Reload),
    ]
}

fn apply(change: &Change, list: &mut List, model: &mut Model, limits: &Limits) {
    match *change {
        Change::Push(end, ref items) => {
            list.push_all(end, items.iter().map(|item| Item::Bytes(item)), limits);
            for item in items {
                model.insert(end.nearest(0, model.len()).start, item.clone());
            }
        }
        Change::Pop(end, count) => {
            let count = count.min(model.len());
            list.pop(end, count, limits);
            model.drain(end.nearest(count, model.len()));
        }
        Change::Insert(at, ref item) => {
            list.insert(at.index(model.len() + 1), Item::Bytes(item), limits);
            model.insert(at.index(model.len() + 1), item.clone());
        }
        Change::Set(at, ref item) if !model.is_empty() => {
            list.set(at.index(model.len()), Item::Bytes(item), limits);
            *at.get_mut(model) = item.clone();
        }
        Change::RemoveEqual(ref item, from, limit) => {
            let old_len = model.len();
            for _ in 0..limit {
                let found = match from {
                    End::Front => model.iter().position(|other| other == item),
                    End::Back => model.iter().rposition(|other| other == item),
                };
                found.map(|index| model.remove(index));
            }
            let removed = list.remove_equal(Item::Bytes(item), from, limit, limits);
            assert_eq!(removed, old_len - model.len());
        }
        Change::Reload => {
            let mut loaded = List::new();
            for pack in list.listpacks() {
                loaded.append_listpack(Listpack::from_bytes(pack.as_bytes()).unwrap(), limits);
            }
            *list = loaded;
        }
        Change::Set(..) | Change::Share => {}
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn changes_match_a_vector_and_leave_twins_alone(
        list_max_listpack_size in prop_oneof![0..8i64, Just(-1)],
        list_packed_threshold in prop_oneof![Just(usize::MAX), Just(60)],
        steps in vec((any_change(), any::<(Index, Index)>()), 1..80),
    ) {
        let limits = Limits { list_max_listpack_size, list_packed_threshold, ..Limits::default() };
        let mut list = List::new();
let mut model = Model::new();
let mut twins = Vec::new();
        for (change, bounds) in steps {
            apply(&change, &mut list, &mut model, &limits);
            if matches!(change, Change::Share) {
                twins.push((list.share(), model.clone()));
            }
            prop_assert_eq!(list.len(), model.len());
            prop_assert_eq!(&texts(list.iter()), &model);
            let indexes = pick_range(bounds, model.len());
            prop_assert!(texts(list.range(indexes.clone()).rev()).iter().eq(model[indexes].iter().rev()));
        }
        for (twin, model) in twins {
            prop_assert_eq!(texts(twin.iter()), model);
        }
    }
}

#[test]
fn a_list_becomes_compact_again_only_at_half_of_the_limit() {
    let mut list = List::new();
    let limits = Limits::small(4);
    list.push_all(End::Back, (0..4).map(Item::Int), &limits);
    let mut encodings = vec![list.encoding()];
    list.push(End::Back, Item::Int(4), &limits);
    for _ in 0..3 {
        list.pop(End::Back, 1, &limits);
        encodings.push(list.encoding());
    }
    assert_eq!(encodings, ["listpack", "quicklist", "quicklist", "listpack"]);
}

#[test]
fn spare_room_stays_small_however_a_list_is_used() {
    let mut list = List::new();
    let limits = Limits::default();
    let item = Item::Bytes(&[b'x'; 48]);
    for round in 0..6000 {
        list.push(End::Front, item, &limits);
        list.insert(round / 2, item, &limits);
        list.pop(End::Back, 1, &limits);
    }
    let data_bytes = 6000 * 50;
    assert!(list.memory_usage(0) < data_bytes * 3 / 2, "{}", list.memory_usage(0));
}

#[test]
fn an_item_over_the_packed_threshold_gets_a_chunk_to_itself() {
    let mut list = List::new();
    let limits = Limits { list_packed_threshold: 3, ..Limits::small(4) };
    list.push_all(End::Back, [1, 2, 300, 4, 5].map(Item::Int).into_iter(), &limits);
    assert_eq!(list.listpacks().map(|pack| pack.len()).collect::<Vec<_>>(), [2, 1, 2]);
}
