//! The operations and methods that the vector and the deque both have.

/// The `#[persistent]` impl: its own operations, then the shared ones. `$slice` gives all the items.
macro_rules! sequence_operations {
    ($handle:ident, $state:ident, $slice:ident; $($own:tt)*) => {
        #[persistent(handle = $handle)]
        impl<T> $state<T> {
            $($own)*

            #[op(name = "set", revision = 1)]
            fn op_set(&mut self, index: usize, item: T) -> Checked<T> {
                item_at(index, self.len()).map(|index| replace(&mut self.0[index], item))
            }

            #[inline]
            #[op(name = "insert", revision = 1)]
            fn op_insert(&mut self, index: usize, item: T) -> Checked<()> {
                gap(index, self.len()).map(|index| self.0.insert(index, item))
            }

            #[op(name = "swap", revision = 1)]
            fn op_swap(&mut self, a: usize, b: usize) -> Checked<()> {
                item_at(a.max(b), self.len()).map(|_| self.0.swap(a, b))
            }

            #[op(name = "truncate", revision = 1)]
            fn op_truncate(&mut self, len: usize) {
                self.0.truncate(len);
            }

            #[op(name = "drain", revision = 1)]
            fn op_drain(&mut self, start: usize, end: Option<usize>) -> Checked<Vec<T>> {
                let range = Span { start, end }.within(self.len())?;
                Ok(self.0.drain(range).collect())
            }

            #[op(name = "rotate_left", revision = 1)]
            fn op_rotate_left(&mut self, count: usize) -> Checked<()> {
                gap(count, self.len()).map(|count| self.0.rotate_left(count))
            }

            #[op(name = "rotate_right", revision = 1)]
            fn op_rotate_right(&mut self, count: usize) -> Checked<()> {
                gap(count, self.len()).map(|count| self.0.rotate_right(count))
            }

            #[op(name = "reverse", revision = 1)]
            fn op_reverse(&mut self) {
                self.0.$slice().reverse();
            }

            #[op(name = "remove_runs", revision = 1)]
            fn op_remove_runs(&mut self, runs: Runs) {
                self.0.retain(runs.keeper());
            }

            #[op(name = "reorder", revision = 1)]
            fn op_reorder(&mut self, order: Vec<usize>) {
                reorder(self.0.$slice(), order);
            }

            #[op(name = "extend", revision = 1)]
            fn op_extend(&mut self, items: Vec<T>) {
                self.0.extend(items);
            }

            #[op(name = "clear", revision = 1)]
            fn op_clear(&mut self) {
                self.0.clear();
            }
        }
    };
}

/// It needs the operations it calls. Those that take positions check them and do not panic, since
/// undoing a panic means rebuilding the object.
macro_rules! sequence_methods {
    ($twin:ty) => {
        collection_methods!(T);

        /// The item at `index`, if there is one.
        #[inline]
        pub fn get(&self, index: usize) -> Result<Option<T>>
        where
            T: Clone,
        {
            Ok(self.read()?.get(index).cloned())
        }

        /// The items in `range`.
        pub fn range(&self, range: impl RangeBounds<usize>) -> Result<Vec<T>>
        where
            T: Clone,
        {
            let state = self.read()?;
            let range = Span::of(&range).within(state.len())?;
            Ok(range.map(|index| state[index].clone()).collect())
        }

        /// Clones of all the items.
        pub fn to_vec(&self) -> Result<Vec<T>>
        where
            T: Clone,
        {
            Ok(self.read()?.iter().cloned().collect())
        }

        /// Whether an item equals `item`.
        pub fn contains(&self, item: &T) -> Result<bool>
        where
            T: PartialEq,
        {
            Ok(self.read()?.contains(item))
        }

        /// In sorted items, finds the index of `item`, or else where it would go.
        pub fn binary_search(&self, item: &T) -> Result<Result<usize, usize>>
        where
            T: Ord,
        {
            Ok(self.read()?.binary_search(item))
        }

        /// Puts `item` at `index`, and returns the one it replaces. It stands in for
        /// `items[index] = item`.
        pub fn set(&self, index: usize, item: T) -> Result<T>
        where
            T: Clone,
        {
            Ok(self.op_set(index, item)??)
        }

        /// Changes the item at `index`, and returns what `change` does. The whole new item is logged.
        pub fn update<R>(&self, index: usize, change: impl FnOnce(&mut T) -> R) -> Result<R>
        where
            T: Clone,
        {
            self.batch(|items| {
                let state = items.read()?;
                let mut item = state[item_at(index, state.len())?].clone();
                drop(state);
                let result = change(&mut item);
                items.set(index, item).map(|_| result)
            })
        }

        /// Puts `item` at `index`, and shifts the later items back.
        pub fn insert(&self, index: usize, item: T) -> Result<()> {
            Ok(self.op_insert(index, item)??)
        }

        /// Swaps the items at two indexes.
        pub fn swap(&self, a: usize, b: usize) -> Result<()> {
            Ok(self.op_swap(a, b)??)
        }

        /// Keeps at most the first `len` items.
        pub fn truncate(&self, len: usize) -> Result<()> {
            self.op_truncate(len)
        }

        /// Truncates to `len` items, or adds clones of `item` up to that many. Each clone is logged.
        pub fn resize(&self, len: usize, item: T) -> Result<()>
        where
            T: Clone,
        {
            self.resize_with(len, || item.clone())
        }

        /// Truncates to `len` items, or adds results of `make` up to that many.
        pub fn resize_with(&self, len: usize, make: impl FnMut() -> T) -> Result<()> {
            self.batch(|items| match len.checked_sub(items.len()?) {
                Some(more) => items.extend(std::iter::repeat_with(make).take(more)),
                None => items.truncate(len),
            })
        }

        /// Moves every item of `other` to the end. On an error `other` keeps them.
        pub fn append(&self, other: &mut $twin) -> Result<()>
        where
            T: Clone,
        {
            self.extend(other.iter().cloned()).map(|()| other.clear())
        }

        /// Removes the items in `range`, and returns them.
        pub fn drain(&self, range: impl RangeBounds<usize>) -> Result<Vec<T>>
        where
            T: Clone,
        {
            let Span { start, end } = Span::of(&range);
            Ok(self.op_drain(start, end)??)
        }

        /// Removes the items from `at` on, and returns them.
        pub fn split_off(&self, at: usize) -> Result<$twin>
        where
            T: Clone,
        {
            self.drain(at..).map(Into::into)
        }

        /// Moves the first `count` items to the end.
        pub fn rotate_left(&self, count: usize) -> Result<()> {
            Ok(self.op_rotate_left(count)??)
        }

        /// Moves the last `count` items to the start.
        pub fn rotate_right(&self, count: usize) -> Result<()> {
            Ok(self.op_rotate_right(count)??)
        }

        /// Reverses the order of the items.
        pub fn reverse(&self) -> Result<()> {
            self.op_reverse()
        }

        /// Keeps only the items for which `keep` is true. The positions of the others are logged.
        pub fn retain(&self, keep: impl FnMut(&T) -> bool) -> Result<()> {
            self.remove_chosen(|items| Runs::rejected(items.iter().map(keep)))
        }

        /// Sorts the items, and keeps equal ones in order. The new order is logged, at up to five
        /// bytes an item.
        pub fn sort(&self) -> Result<()>
        where
            T: Ord,
        {
            self.sort_by(T::cmp)
        }

        /// Like [`sort`](Self::sort), in the order that `compare` gives.
        pub fn sort_by(&self, mut compare: impl FnMut(&T, &T) -> Ordering) -> Result<()> {
            self.batch(|items| {
                let state = items.read()?;
                let mut order: Vec<usize> = (0..state.len()).collect();
                order.sort_by(|&a, &b| compare(&state[a], &state[b]));
                drop(state);
                if order.is_sorted() {
                    return Ok(());
                }
                items.op_reorder(order)
            })
        }

        /// Like [`sort`](Self::sort), in the order of each item's `key`.
        pub fn sort_by_key<K: Ord>(&self, mut key: impl FnMut(&T) -> K) -> Result<()> {
            self.sort_by(|a, b| key(a).cmp(&key(b)))
        }

        fn remove_chosen(&self, choose: impl FnOnce(&$twin) -> Runs) -> Result<()> {
            self.batch(|items| {
                let runs = choose(&items.read()?.0);
                if runs.is_empty() {
                    return Ok(());
                }
                items.op_remove_runs(runs)
            })
        }

        /// Runs `pop` if `wanted` is true of the item that `end` picks.
        fn pop_checked(
            &self,
            end: impl FnOnce(&$twin) -> Option<&T>,
            wanted: impl FnOnce(&T) -> bool,
            pop: impl FnOnce(&Self) -> Result<Option<T>>,
        ) -> Result<Option<T>> {
            self.batch(|items| {
                let is_wanted = end(&items.read()?.0).is_some_and(wanted);
                if is_wanted { pop(items) } else { Ok(None) }
            })
        }
    };
}
