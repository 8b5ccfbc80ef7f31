//! The methods that a replicated map's client has. They are written on the hidden client type that
//! `#[persistent]` makes, because the operations behind them are private.

/// For a state with the operations of a map, and the reads `copy_of` and `count`.
macro_rules! map_client {
    ($client:ident, $state:ident, $($bound:tt)+) => {
        impl<K, V, C> $client<$state<K, V>, C>
        where
            K: $crate::Element + $($bound)+,
            V: $crate::Element + Clone,
            C: pronto::__private::Caller,
        {
            /// Sets the value of `key`, and gives the old one.
            pub fn insert(&self, key: K, value: V) -> C::Reply<Option<V>> {
                self.op_insert(key, value)
            }

            /// Removes `key`, and gives its value.
            pub fn remove(&self, key: &K) -> C::Reply<Option<V>> {
                self.op_remove(key)
            }

            /// The value of `key`.
            pub fn get<Q>(&self, key: &Q) -> C::Reply<Option<V>>
            where
                K: std::borrow::Borrow<Q>,
                Q: serde::Serialize + ?Sized + $($bound)+,
            {
                self.copy_of(key)
            }

            /// How many entries there are.
            pub fn len(&self) -> C::Reply<usize> {
                self.count()
            }

            /// Removes every entry.
            pub fn clear(&self) -> C::Reply<()> {
                self.op_clear()
            }
        }
    };
}
