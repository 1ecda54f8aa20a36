//! The tests of this crate share one heap, so its figures are checked in `tests/compaction.rs`.

use std::sync::Arc;
use std::thread;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;

/// Mostly near where one way of storing bytes gives way to the next.
fn bytes() -> impl Strategy<Value = Vec<u8>> {
    let len = prop_oneof![4 => 0..8usize, 4 => 0..140usize, 1 => 3900..4200usize];
    (len, any::<u8>())
        .prop_map(|(len, first)| (0..=255).cycle().skip(first.into()).take(len).collect())
}

proptest! {
    #[test]
    fn blocks_behave_as_vectors_and_leave_each_other_alone(
        steps in vec((0..8, any::<[Index; 3]>(), bytes()), 1..200),
    ) {
        let before = balance();
        let mut blocks = vec![(Block::concat(&[]), Vec::new())];
        for (kind, [which, one, other], bytes) in steps {
            let at = which.index(blocks.len());
            let (block, model) = &mut blocks[at];
            match kind {
                0 => blocks.push((Block::from_vec(bytes.clone()), bytes)),
                1 => {
                    let joined = (Block::concat(&[model, &bytes]), [&model[..], &bytes].concat());
                    blocks.push(joined);
                }
                2 if at > 0 => {
                    let (block, model) = blocks.swap_remove(at);
                    prop_assert_eq!(block.into_vec(), model);
                }
                _ => {
                    let start = one.index(model.len() + 1);
                    let most = if kind < 5 { 3 } else { usize::MAX };
                    let span = start..start + other.index(most.min(model.len() - start) + 1);
                    block.splice(span.clone(), bytes.len()).copy_from_slice(&bytes);
                    model.splice(span, bytes);
                }
            }
            prop_assert!(blocks.iter().all(|(block, model)| block.as_bytes() == model));
        }
        drop(blocks);
        prop_assert_eq!(balance(), before);
    }
}

#[test]
fn a_reference_and_its_absence_take_five_bytes() {
    assert_eq!((size_of::<Option<Block>>(), align_of::<Block>()), (5, 1));
    assert_eq!(size_of::<Option<SlabBox<u64>>>(), 5);
}

#[test]
fn a_box_aligns_its_value_and_drops_it_once() {
    let count = Arc::new(());
    let boxes: Vec<_> =
        (0..2000u64).map(|it| SlabBox::new((count.clone(), [it; 8], 0u8))).collect();
    for (number, boxed) in (0..).zip(&boxes) {
        assert!(std::ptr::from_ref(&**boxed).is_aligned());
        assert_eq!(boxed.1, [number; 8]);
    }
    drop(boxes);
    assert_eq!(Arc::strong_count(&count), 1);
}

#[test]
fn a_box_aligns_a_value_that_has_no_size() {
    let boxes: Vec<_> = (0..8).map(|_| SlabBox::new([0u128; 0])).collect();
    assert!(boxes.iter().all(|boxed| std::ptr::from_ref(&**boxed).is_aligned()));
}

#[test]
fn threads_free_what_others_have_allocated_while_slabs_are_drained_and_released() {
    let text = |number: usize| number.to_string().repeat(number % 3 * 40 + 1).into_bytes();
    let (sender, receiver) = std::sync::mpsc::sync_channel::<Vec<(usize, Block)>>(2);
    let freer = thread::spawn(move || {
        for blocks in receiver {
            assert!(blocks.iter().all(|(number, block)| block.as_bytes() == text(*number)));
            drop(blocks);
            release_spare(usize::MAX);
        }
        balance()
    });
    let before = balance();
    for _ in 0..8 {
        let mut blocks: Vec<_> = (0..4000).map(|it| (it, Block::concat(&[&text(it)]))).collect();
        blocks.retain(|(number, _)| number % 4 == 0);
        begin_draining();
        blocks.iter_mut().for_each(|(_, block)| _ = block.defrag());
        end_draining();
        sender.send(blocks).unwrap();
    }
    drop(sender);
    assert_eq!(balance() + freer.join().unwrap(), before);
}

/// `scripts/memcheck` runs each of these, and fails unless valgrind objects.
mod faults {
    #![allow(unsafe_code)]

    use std::hint::black_box;

    use super::*;

    #[test]
    #[ignore = "it is a fault on purpose"]
    fn a_read_past_the_end() {
        let blocks = [(); 3].map(|()| Block::concat(&[&[1; 20]]));
        // SAFETY: the byte is within a slab, and so is mapped.
        black_box(unsafe { blocks[0].as_raw().cast::<u8>().add(20).read_volatile() });
    }

    #[test]
    #[ignore = "it is a fault on purpose"]
    fn a_read_after_the_free() {
        let start = Block::concat(&[&[1; 20]]).as_raw().cast::<u8>();
        // SAFETY: as above.
        black_box(unsafe { start.read_volatile() });
    }

    #[test]
    #[ignore = "it is a fault on purpose"]
    fn a_leak() {
        std::mem::forget([(); 10].map(|()| Block::concat(&[&[1; 20]])));
    }
}
