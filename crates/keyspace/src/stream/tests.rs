use proptest::prelude::*;

use super::*;
use crate::{Item, Limits, Listpack};

type Model = BTreeMap<StreamId, Vec<Vec<u8>>>;

#[derive(Debug, Clone)]
enum Step {
    Append {
        ms_gap: u64,
        seq: u64,
        fields: Vec<Vec<u8>>,
    },
    Delete(prop::sample::Index),
    Trim {
        by_id: bool,
        at: u64,
        approximate: bool,
    },
    /// Moves the last ID below deleted entries. `XSETID` does so once `max_deleted_id` is lowered,
    /// or was lost in a file of the oldest layout.
    Rewind,
    Reload,
}

fn id(ms: u64) -> StreamId {
    StreamId::new(ms, 0)
}

fn step() -> impl Strategy<Value = Step> {
    let word = prop::sample::select(&["a", "7", "-300", "07", ""][..]).prop_map(Vec::from);
    let value = prop_oneof![4 => word.clone(), 1 => (0..200usize).prop_map(|len| vec![b'x'; len])];
    let fields = prop::collection::vec((word, value), 1..3)
        .prop_map(|pairs| pairs.into_iter().flat_map(<[_; 2]>::from).collect());
    let seq = prop_oneof![0..3u64, any::<u64>()];
    prop_oneof![
        12 => (1..4u64, seq, fields).prop_map(|(ms_gap, seq, fields)| Step::Append { ms_gap, seq, fields }),
        4 => any::<prop::sample::Index>().prop_map(Step::Delete),
        1 => (any::<bool>(), 0..60u64, any::<bool>())
            .prop_map(|(by_id, at, approximate)| Step::Trim { by_id, at, approximate }),
        1 => Just(Step::Rewind),
        1 => Just(Step::Reload),
    ]
}

fn contents<'a>(entries: impl Iterator<Item = StreamEntry<'a>>) -> Vec<(StreamId, Vec<Vec<u8>>)> {
    let fields = |entry: &StreamEntry| {
        entry.fields().flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect()
    };
    entries.map(|entry| (entry.id, fields(&entry))).collect()
}

fn load(nodes: impl Iterator<Item = (StreamId, Listpack)>) -> Result<StreamLoader, StreamError> {
    let mut loader = StreamLoader::default();
    for (base, listpack) in nodes {
        loader.push_node(base, &listpack)?;
    }
    Ok(loader)
}

fn apply(step: Step, stream: &mut Stream, model: &mut Model, limits: &Limits) {
    let log = &mut stream.log;
    match step {
        Step::Append { ms_gap, seq, fields } => {
            let id = StreamId::new(log.last_id().ms + ms_gap, seq);
            log.append(id, &Vec::from_iter(fields.iter().map(Vec::as_slice)), limits);
            model.insert(id, fields);
        }
        Step::Delete(index) => {
            let id = model.keys().nth(index.index(model.len() + 1)).copied().unwrap_or(id(5));
            assert_eq!(log.delete(id), model.remove(&id).is_some());
        }
        Step::Trim { by_id, at, approximate } => {
            let (to, excess) = match by_id {
                true => (TrimTo::MinId(id(at)), model.range(..id(at)).count() as u64),
                false => (TrimTo::MaxLen(at), (model.len() as u64).saturating_sub(at)),
            };
            let dropped = log.trim(Trim { to, approximate, limit: None });
            let slack = if approximate { limits.stream_node_max_entries as u64 } else { 0 };
            assert!(dropped <= excess && excess <= dropped + slack);
            for _ in 0..dropped {
                model.pop_first();
            }
        }
        Step::Rewind => assert!(log.set_last_id(model.keys().last().copied().unwrap_or_default())),
        Step::Reload => {
            let saved = SavedStream { len: log.len(), last_id: log.last_id(), counters: None };
            let loaded = load(log.nodes()).unwrap().finish(saved).unwrap();
            assert!(loaded.log.nodes().eq(log.nodes()));
            *stream = loaded;
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn a_stream_equals_its_model_and_a_shared_copy_stays_as_it_was(
        steps in prop::collection::vec((step(), 0..80u64, 0..120u64), 0..80),
        stream_node_max_entries in 1..8usize,
        stream_node_max_bytes in 0..400usize,
    ) {
        let limits = Limits { stream_node_max_entries, stream_node_max_bytes, ..Limits::default() };
        let mut stream = Stream::default();
let mut model = Model::new();
        for (step, start, end) in steps {
            let shared = stream.share();
let before = Vec::from_iter(model.clone());
            apply(step, &mut stream, &mut model, &limits);
            prop_assert_eq!(contents(shared.log.entries()), before);

            let log = &stream.log;
            prop_assert_eq!(log.len(), model.len() as u64);
            prop_assert_eq!(log.first_id(), model.keys().next().copied().unwrap_or_default());
            let mut expected = Vec::from_iter(model.clone());
            expected.retain(|(found, _)| (id(start)..=id(end)).contains(found));
            prop_assert_eq!(&contents(log.range(id(start), id(end))), &expected);
            expected.reverse();
            prop_assert_eq!(contents(log.range_rev(id(start), id(end))), expected);
        }
    }

    #[test]
    fn a_damaged_node_is_refused_or_reads_the_same_both_ways(
        changes in prop::collection::vec((0..SAMPLE_NODE.len(), -1..9i64), 1..3),
        len in SAMPLE_NODE.len() - 2..=SAMPLE_NODE.len(),
    ) {
        let mut items = SAMPLE_NODE;
        for (index, value) in changes {
            items[index] = Item::Int(value);
        }
        let listpack = items[..len].iter().copied().collect();
        if let Ok(loader) = load([(StreamId::new(5, 1), listpack)].into_iter()) {
            let len = items[0].as_int().unwrap() as u64;
            let stream = loader.finish(SavedStream { len, last_id: id(99), counters: None }).unwrap();
            let mut backwards = contents(stream.log.entries().rev());
            backwards.reverse();
            prop_assert_eq!(backwards.len() as u64, len);
            prop_assert_eq!(backwards, contents(stream.log.entries()));
        }
    }
}

/// What the peers hold after adding `5-1 a x`, `6-0 b 9` and `6-1 a y`, and deleting the last.
const SAMPLE_NODE: [Item<'static>; 22] = {
    use Item::{Bytes, Int};
    #[rustfmt::skip]
    let items = [
        Int(2), Int(1), Int(1), Bytes(b"a"), Int(0),
        Int(2), Int(0), Int(0), Bytes(b"x"), Int(4),
        Int(0), Int(1), Int(-1), Int(1), Bytes(b"b"), Int(9), Int(6),
        Int(3), Int(1), Int(0), Bytes(b"y"), Int(4),
    ];
    items
};

fn sample() -> Stream {
    let mut stream = Stream::default();
    stream.log.append(StreamId::new(5, 1), &[b"a", b"x"], &Limits::default());
    stream.log.append(StreamId::new(6, 0), &[b"b", b"9"], &Limits::default());
    stream.log.append(StreamId::new(6, 1), &[b"a", b"y"], &Limits::default());
    stream.log.delete(StreamId::new(6, 1));
    stream
}

#[test]
fn nodes_have_the_peers_layout() {
    let expected = [(StreamId::new(5, 1), Listpack::from_iter(SAMPLE_NODE))];
    assert_eq!(Vec::from_iter(sample().log.nodes()), expected);
}

#[test]
fn trimming_passes_a_loaded_node_whose_deleted_entry_is_above_the_last_id() {
    let saved = SavedStream { len: 2, last_id: id(6), counters: None };
    let limits = Limits { stream_node_max_entries: 3, ..Limits::default() };
    let mut stream = Stream::default();
    for ms in [5, 6, 90] {
        stream.log.append(id(ms), &[b"a", b"b"], &limits);
    }
    stream.log.delete(id(90));
    let mut log = load(stream.log.nodes()).unwrap().finish(saved).unwrap().log;
    for ms in [7, 8, 9] {
        log.append(id(ms), &[b"a", b"b"], &limits);
    }
    assert_eq!(log.trim(Trim { to: TrimTo::MinId(id(9)), approximate: false, limit: None }), 4);
    assert_eq!((log.len(), log.first_id()), (1, id(9)));
}

#[test]
fn loading_refuses_counters_and_nodes_that_contradict_each_other() {
    let stream = sample();
    let finish = |len, last_id| {
        load(stream.log.nodes())?.finish(SavedStream { len, last_id, counters: None }).map(drop)
    };
    let found = stream.log.len();
    assert_eq!(finish(found, id(6)), Ok(()));
    assert_eq!(finish(9, id(6)), Err(StreamError::Length { claimed: 9, found }));
    assert_eq!(finish(found, id(5)), Err(StreamError::OutOfOrder(id(5))));

    let twice = load(stream.log.nodes().chain(stream.log.nodes())).map(drop);
    assert_eq!(twice, Err(StreamError::OutOfOrder(StreamId::new(5, 1))));
}

#[test]
fn loading_wants_exactly_one_owner_for_each_pending_entry() {
    let restore = |pending: &[u64], owned: [&[u64]; 2]| {
        let delivery = Delivery { time_ms: 1, count: 1 };
        let consumers = owned.iter().zip(b'a'..).map(|(owned, name)| SavedConsumer {
            name: vec![name],
            seen_ms: 1,
            active_ms: None,
            pending: owned.iter().copied().map(id).collect(),
        });
        sample().restore_group(SavedGroup {
            name: b"group".to_vec(),
            last_id: id(6),
            entries_read: None,
            pending: pending.iter().map(|&ms| (id(ms), delivery)).collect(),
            consumers: consumers.collect(),
        })
    };
    assert_eq!(restore(&[1, 2], [&[2], &[1]]), Ok(()));
    assert_eq!(restore(&[1, 2], [&[2], &[]]), Err(StreamError::Pending(id(1))));
    assert_eq!(restore(&[1], [&[1], &[1]]), Err(StreamError::Pending(id(1))));
    assert_eq!(restore(&[1, 1], [&[1], &[]]), Err(StreamError::Pending(id(1))));
    assert_eq!(restore(&[1], [&[1], &[2]]), Err(StreamError::Pending(id(2))));
}

#[test]
fn lag_is_unknown_only_while_a_deletion_lies_ahead() {
    let mut log = StreamLog::default();
    for ms in 1..=4 {
        log.append(id(ms), &[b"a", b"b"], &Limits::default());
    }
    let mut group = Group::new(StreamId::MIN, None);
    assert_eq!(log.lag(&group), Some(4));
    log.advance(&mut group, id(1));
    assert_eq!((group.entries_read, log.lag(&group)), (Some(1), Some(3)));
    log.delete(id(3));
    log.advance(&mut group, id(2));
    assert_eq!((group.entries_read, log.lag(&group)), (None, None));
    log.advance(&mut group, id(4));
    assert_eq!((group.entries_read, log.lag(&group)), (Some(4), Some(0)));
}
