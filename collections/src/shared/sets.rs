//! The methods that both sets have.

/// It needs the operations it calls.
macro_rules! set_methods {
    ($twin:ty) => {
        collection_methods!(T);

        /// Adds `item` unless an equal one is there, and returns whether it did.
        #[inline]
        pub fn insert(&self, item: T) -> Result<bool> {
            self.op_insert(item)
        }

        /// Adds `item`, and returns the equal one that it replaces.
        pub fn replace(&self, item: T) -> Result<Option<T>>
        where
            T: Clone,
        {
            self.op_replace(item)
        }

        /// Removes `item`, and returns whether it was there.
        #[inline]
        pub fn remove<Q>(&self, item: &Q) -> Result<bool>
        where
            T: Borrow<Q>,
            Q: ToOwned<Owned: Into<T>> + ?Sized,
        {
            self.op_remove(&item.to_owned().into())
        }

        /// Removes `item`, and returns it as it was stored.
        pub fn take<Q>(&self, item: &Q) -> Result<Option<T>>
        where
            T: Borrow<Q> + Clone,
            Q: ToOwned<Owned: Into<T>> + ?Sized,
        {
            self.op_take(&item.to_owned().into())
        }

        /// Keeps only the items for which `keep` is true. The others are logged.
        pub fn retain(&self, mut keep: impl FnMut(&T) -> bool) -> Result<()>
        where
            T: Clone,
        {
            self.batch(|set| {
                let unwanted = |item: &&T| !keep(item);
                let items: Vec<T> = set.read()?.iter().filter(unwanted).cloned().collect();
                if items.is_empty() {
                    return Ok(());
                }
                set.op_remove_all(&items)
            })
        }

        /// Moves every item of `other` into the set. On an error `other` keeps them.
        pub fn append(&self, other: &mut $twin) -> Result<()>
        where
            T: Clone,
        {
            self.extend(other.iter().cloned()).map(|()| other.clear())
        }

        /// Whether `other` has every item of this set.
        pub fn is_subset(&self, other: &$twin) -> Result<bool> {
            Ok(self.read()?.iter().all(|item| other.contains(item)))
        }

        /// Whether this set has every item of `other`.
        pub fn is_superset(&self, other: &$twin) -> Result<bool> {
            let state = self.read()?;
            Ok(other.iter().all(|item| state.contains(item)))
        }

        /// Whether the two have no item in common.
        pub fn is_disjoint(&self, other: &$twin) -> Result<bool> {
            let state = self.read()?;
            Ok(!other.iter().any(|item| state.contains(item)))
        }
    };
}
