//! The methods that both maps have.

/// `$lookup` is what the map asks of a borrowed key. It needs `get` and the operations it calls.
macro_rules! map_methods {
    ($twin:ty, $($lookup:tt)+) => {
        collection_methods!((K, V));

        /// Sets the value of `key`, and returns the one it had.
        #[inline]
        pub fn insert(&self, key: K, value: V) -> Result<Option<V>> {
            self.op_insert(key, value)
        }

        /// Removes `key`, and returns its value.
        #[inline]
        pub fn remove<Q>(&self, key: &Q) -> Result<Option<V>>
        where
            K: Borrow<Q>,
            Q: ToOwned<Owned: Into<K>> + ?Sized,
        {
            self.op_remove(&key.to_owned().into())
        }

        /// Removes `key`, and returns it as it was stored, with its value.
        pub fn remove_entry<Q>(&self, key: &Q) -> Result<Option<(K, V)>>
        where
            K: Borrow<Q> + Clone,
            Q: ToOwned<Owned: Into<K>> + ?Sized,
        {
            self.op_remove_entry(&key.to_owned().into())
        }

        /// Clones of all the keys.
        pub fn keys(&self) -> Result<Vec<K>>
        where
            K: Clone,
        {
            Ok(self.read()?.keys().cloned().collect())
        }

        /// Clones of all the values.
        pub fn values(&self) -> Result<Vec<V>> {
            Ok(self.read()?.values().cloned().collect())
        }

        /// The value of `key`, which is first set to `value` if it has none.
        pub fn get_or_insert(&self, key: K, value: V) -> Result<V> {
            // Looking first spares the log a call that would change nothing.
            match self.get(&key)? {
                Some(found) => Ok(found),
                None => self.op_get_or_insert(key, value),
            }
        }

        /// The value of `key`, which is first set to the result of `make` if it has none.
        pub fn get_or_insert_with(&self, key: K, make: impl FnOnce() -> V) -> Result<V> {
            if let Some(found) = self.get(&key)? {
                return Ok(found);
            }
            self.batch(|map| match map.get(&key)? {
                Some(found) => Ok(found),
                None => map.op_get_or_insert(key, make()),
            })
        }

        /// Changes the value of `key` and returns what `change` does, or `None` if there is no such
        /// key. The whole new value is logged.
        pub fn update<Q, R>(&self, key: &Q, change: impl FnOnce(&mut V) -> R) -> Result<Option<R>>
        where
            K: Borrow<Q> + Clone,
            Q: $($lookup)+ + ?Sized,
        {
            self.batch(|map| {
                let Some((key, mut value)) = map.get_key_value(key)? else {
                    return Ok(None);
                };
                let result = change(&mut value);
                map.op_insert(key, value).map(|_| Some(result))
            })
        }

        /// Changes the value of `key`, starting from `default` if it has none, and returns what
        /// `change` does. It stands in for `entry(key).or_insert(default)`.
        pub fn update_or_insert<R>(
            &self,
            key: K,
            default: V,
            change: impl FnOnce(&mut V) -> R,
        ) -> Result<R> {
            self.batch(|map| {
                let mut value = map.get(&key)?.unwrap_or(default);
                let result = change(&mut value);
                map.op_insert(key, value).map(|_| result)
            })
        }

        /// Sets the value of `key` to `new` if it is `expected`, where `None` stands for no entry.
        /// Otherwise the inner result is an `Err` with the value that was found.
        pub fn compare_and_swap(
            &self,
            key: K,
            expected: Option<&V>,
            new: Option<V>,
        ) -> Result<Result<(), Option<V>>>
        where
            V: PartialEq,
        {
            self.batch(|map| {
                let found = map.get(&key)?;
                if found.as_ref() != expected {
                    return Ok(Err(found));
                }
                match new {
                    Some(value) => map.op_insert(key, value)?,
                    None => map.op_remove(&key)?,
                };
                Ok(Ok(()))
            })
        }

        /// Keeps only the entries for which `keep` is true. The keys of the others are logged.
        pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) -> Result<()>
        where
            K: Clone,
        {
            self.batch(|map| {
                let state = map.read()?;
                let unwanted = state.iter().filter(|(key, value)| !keep(key, value));
                let keys: Vec<K> = unwanted.map(|(key, _)| key.clone()).collect();
                drop(state);
                if keys.is_empty() { Ok(()) } else { map.op_remove_all(&keys) }
            })
        }

        /// Moves every entry of `other` into the map. On an error `other` keeps them.
        pub fn append(&self, other: &mut $twin) -> Result<()>
        where
            K: Clone,
        {
            self.extend(other.clone()).map(|()| other.clear())
        }
    };
}
