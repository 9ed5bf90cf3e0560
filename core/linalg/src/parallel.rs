//! Work on several threads.
//!
//! rayon's adaptors compile some ten kilobytes for each loop. These take the work as a trait object, so rayon is compiled
//! once. Each item should take a microsecond or more.

use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

/// The threads that work is shared among.
pub fn threads() -> usize {
    rayon::current_num_threads()
}

/// Any list of items, to be worked on by several threads.
pub trait Parallel: IntoIterator<Item: Send> + Sized {
    /// The result of `work` on each item, in order.
    fn map_in_parallel<T: Send>(self, work: impl Fn(Self::Item) -> T + Sync) -> Vec<T> {
        let slots: Vec<_> = self.into_iter().map(|item| Mutex::new((Some(item), None))).collect();
        for_each_index(slots.len(), &|index| {
            let (item, result) = &mut *slots[index].lock().unwrap_or_else(PoisonError::into_inner);
            *result = item.take().map(&work);
        });
        slots.into_iter().filter_map(|slot| slot.into_inner().ok()?.1).collect()
    }

    /// The same for work that may fail. The error is that of the first item that does.
    fn try_in_parallel<T: Send, E: Send>(self, work: impl Fn(Self::Item) -> Result<T, E> + Sync) -> Result<Vec<T>, E> {
        self.map_in_parallel(work).into_iter().collect()
    }
}

impl<I: IntoIterator<Item: Send>> Parallel for I {}

#[inline(never)]
fn for_each_index(count: usize, work: &(dyn Fn(usize) + Sync)) {
    (0..count).into_par_iter().with_max_len(count.div_ceil(16 * threads()).max(1)).for_each(work);
}

/// Both results, computed in parallel if there is a thread to spare.
pub fn both<A: Send, B: Send>(first: impl FnOnce() -> A + Send, second: impl FnOnce() -> B + Send) -> (A, B) {
    let ((mut first, mut second), (mut a, mut b)) = ((Some(first), Some(second)), (None, None));
    join(&mut || a = first.take().map(|work| work()), &mut || b = second.take().map(|work| work()));
    a.zip(b).expect("both have been done")
}

#[inline(never)]
fn join(first: &mut (dyn FnMut() + Send), second: &mut (dyn FnMut() + Send)) {
    rayon::join(first, second);
}

/// Does `work` on one of the pool's threads, so that each parallel step in it need not wake the pool afresh.
pub fn in_pool<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    both(work, || ()).0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_their_order_and_the_error_is_the_first() {
        assert_eq!((0..1000).map_in_parallel(|at| at * at), Vec::from_iter((0..1000).map(|at| at * at)));
        assert_eq!((0..1000).try_in_parallel(|at| if at % 300 == 299 { Err(at) } else { Ok(at) }), Err(299));
    }
}
