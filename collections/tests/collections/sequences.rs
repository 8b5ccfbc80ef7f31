//! The vector, the deque and the heap against their twins.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use pronto::{Error, Handle, Result};
use pronto_collections::{PBinaryHeap, PVec, PVecDeque};

use crate::twins::{Item, both, compare, same, sorted};

/// Compares the two if the position `fits`, and else expects the error that stands for std's panic.
macro_rules! if_fits {
    ($fits:expr, $ours:expr, $theirs:expr) => {
        match ($fits, $ours) {
            (true, outcome) => same!(outcome?, $theirs),
            (false, outcome) => assert!(matches!(outcome, Err(Error::InvalidInput { .. }))),
        }
    };
}

/// One of the calls that the vector and the deque share. `$slice` is the twin as a slice.
macro_rules! shared_call {
    ($ours:ident, $twin:ident, $slice:expr, $rng:ident) => {{
        let (len, item, items) = ($twin.len(), Item::random($rng), Item::several($rng));
        let (a, b) = ($rng.usize(..len + 2), $rng.usize(..len + 2));
        match $rng.u8(..24) {
            0 => same!($ours.get(a)?, $twin.get(a)),
            1 => if_fits!(a <= b + 1 && b < len, $ours.range(a..=b), &$slice[a..=b]),
            2 => both!($ours, $twin, contains(&item)),
            3 => if_fits!(
                a < len,
                $ours.set(a, item.clone()),
                std::mem::replace(&mut $twin[a], item)
            ),
            4 => if_fits!(
                a < len,
                $ours.update(a, |it| it.label.pop()),
                $twin[a].label.pop()
            ),
            5 => if_fits!(
                a <= len,
                $ours.insert(a, item.clone()),
                $twin.insert(a, item)
            ),
            6 => if_fits!(a.max(b) < len, $ours.swap(a, b), $twin.swap(a, b)),
            7 => both!($ours, $twin, truncate(a)),
            8 => both!($ours, $twin, resize(a + b, item.clone())),
            9 => if_fits!(
                a <= b && b <= len,
                $ours.drain(a..b),
                Vec::from_iter($twin.drain(a..b))
            ),
            10 => if_fits!(a <= len, $ours.split_off(a), $twin.split_off(a)),
            11 => if_fits!(a <= len, $ours.rotate_left(a), $twin.rotate_left(a)),
            12 => if_fits!(a <= len, $ours.rotate_right(a), $twin.rotate_right(a)),
            13 => same!($ours.reverse()?, $slice.reverse()),
            14 => both!($ours, $twin, retain(|it| it.rank % 3 != item.rank % 4)),
            15 => same!(
                $ours.sort_by_key(|it| it.rank % 5)?,
                $slice.sort_by_key(|it| it.rank % 5)
            ),
            16 => {
                same!($ours.sort()?, $slice.sort());
                both!($ours, $twin, binary_search(&item));
            }
            17 => both!($ours, $twin, append(&mut items.clone().into())),
            18 if a == 0 => both!($ours, $twin, clear()),
            _ => both!($ours, $twin, extend(items.clone())),
        }
    }};
}

#[test]
fn a_vector_acts_as_its_twin() -> Result<()> {
    compare(|ours: &PVec<Item>, twin: &mut Vec<Item>, rng| {
        let (len, item, items) = (twin.len(), Item::random(rng), Item::several(rng));
        let at = rng.usize(..len + 2);
        match rng.u8(..28) {
            0 => both!(ours, twin, push(item.clone())),
            1 => both!(ours, twin, pop()),
            2 => both!(ours, twin, pop_if(|last| last.rank < item.rank)),
            3 => same!((ours.first()?, ours.last()?), (twin.first(), twin.last())),
            4 => if_fits!(at < len, ours.remove(at), twin.remove(at)),
            5 => if_fits!(at < len, ours.swap_remove(at), twin.swap_remove(at)),
            6 => both!(ours, twin, extend_from_slice(&items)),
            7 => if_fits!(
                at <= len,
                ours.splice(..at, items.clone()),
                Vec::from_iter(twin.splice(..at, items))
            ),
            8 => both!(ours, twin, dedup()),
            9 => both!(ours, twin, dedup_by(|next, kept| next.rank > kept.rank + 9)),
            _ => shared_call!(ours, twin, twin, rng),
        }
        same!(ours.read()?, twin);
        Ok(())
    })
}

#[test]
fn a_deque_acts_as_its_twin() -> Result<()> {
    compare(|ours: &PVecDeque<Item>, twin: &mut VecDeque<Item>, rng| {
        let (item, at) = (Item::random(rng), rng.usize(..twin.len() + 2));
        match rng.u8(..28) {
            0 => both!(ours, twin, push_back(item.clone())),
            1 | 2 => both!(ours, twin, push_front(item.clone())),
            3 => both!(ours, twin, pop_back()),
            4 => both!(ours, twin, pop_front()),
            5 => both!(ours, twin, pop_back_if(|it| it.rank < item.rank)),
            6 => both!(ours, twin, pop_front_if(|it| it.rank < item.rank)),
            7 => same!((ours.front()?, ours.back()?), (twin.front(), twin.back())),
            8 => both!(ours, twin, remove(at)),
            9 => both!(ours, twin, swap_remove_back(at)),
            10 => both!(ours, twin, swap_remove_front(at)),
            _ => shared_call!(ours, twin, twin.make_contiguous(), rng),
        }
        same!(ours.to_vec()?, twin);
        Ok(())
    })
}

/// Std's heap says which rank comes next, and a stably sorted queue says which item.
#[test]
fn a_heap_acts_as_its_twin_and_gives_equal_items_in_order_of_arrival() -> Result<()> {
    compare(
        |ours: &PBinaryHeap<Item>, (twin, queue): &mut (BinaryHeap<Item>, VecDeque<Item>), rng| {
            let (item, items) = (Item::random(rng), Item::several(rng));
            let is_wanted = |it: &Item| it.rank % 5 != item.rank;
            match rng.u8(..100) {
                0 => same!(ours.clear()?, (twin.clear(), queue.clear()).0),
                1 => same!(ours.drain()?, (twin.clear(), std::mem::take(queue)).1),
                2..10 => same!(
                    ours.retain(is_wanted)?,
                    (twin.retain(is_wanted), queue.retain(is_wanted)).0
                ),
                10..18 => {
                    both!(ours, twin, extend(items.clone()));
                    queue.extend(items);
                }
                18..40 => {
                    both!(ours, twin, push(item.clone()));
                    queue.push_back(item);
                }
                40..50 => {
                    let popped = queue.pop_front_if(|it| is_wanted(it));
                    same!(ours.pop_if(is_wanted)?, popped);
                    assert_eq!(popped, popped.as_ref().and_then(|_| twin.pop()));
                }
                _ => {
                    assert_eq!(twin.pop().as_ref(), queue.front());
                    same!(ours.pop()?, queue.pop_front());
                }
            }
            queue.make_contiguous().sort_by_key(|it| Reverse(it.rank));
            same!(ours.peek()?, queue.front());
            same!(ours.to_sorted_vec()?, Vec::from_iter(queue.iter().rev()));
            assert_eq!(sorted(ours.read()?.iter()), sorted(twin.iter()));
            Ok(())
        },
    )
}
