//! What several collections have in common, as macros that each expands beside its operations.

#[macro_use]
mod maps;
#[macro_use]
mod remote;
#[macro_use]
mod sequences;
#[macro_use]
mod sets;

/// The methods of every handle. It needs the operations `op_extend` and `op_clear`.
macro_rules! collection_methods {
    ($item:ty) => {
        /// How many items it holds.
        pub fn len(&self) -> Result<usize> {
            Ok(self.read()?.len())
        }

        /// Whether it holds nothing.
        pub fn is_empty(&self) -> Result<bool> {
            Ok(self.read()?.is_empty())
        }

        /// Adds all of `items` or, on an error, none. Encoded, they may take up to 256 MiB.
        pub fn extend(&self, items: impl IntoIterator<Item = $item>) -> Result<()> {
            self.op_extend(items.into_iter().collect())
        }

        /// Removes everything.
        pub fn clear(&self) -> Result<()> {
            self.op_clear()
        }
    };
}

/// The traits of a state that is a newtype of its twin in std.
macro_rules! wraps {
    ($state:ident<$($param:ident $(: $bound:ident)?),*>, $twin:ty) => {
        impl<$($param $(: $bound)?),*> Default for $state<$($param),*> {
            fn default() -> Self {
                Self(Default::default())
            }
        }

        impl<$($param $(: $bound)?),*> std::ops::Deref for $state<$($param),*> {
            type Target = $twin;

            fn deref(&self) -> &$twin {
                &self.0
            }
        }

        impl<$($param: std::fmt::Debug $(+ $bound)?),*> std::fmt::Debug for $state<$($param),*> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }

        impl<$($param $(: $bound)?),*> From<$twin> for $state<$($param),*> {
            fn from(twin: $twin) -> Self {
                Self(twin)
            }
        }

        impl<$($param $(: $bound)?),*> From<$state<$($param),*>> for $twin {
            fn from(state: $state<$($param),*>) -> Self {
                state.0
            }
        }

        impl<Item, $($param $(: $bound)?),*> FromIterator<Item> for $state<$($param),*>
        where
            $twin: FromIterator<Item>,
        {
            fn from_iter<I: IntoIterator<Item = Item>>(items: I) -> Self {
                Self(items.into_iter().collect())
            }
        }

        impl<$($param $(: $bound)?),*> IntoIterator for $state<$($param),*> {
            type Item = <$twin as IntoIterator>::Item;
            type IntoIter = <$twin as IntoIterator>::IntoIter;

            fn into_iter(self) -> Self::IntoIter {
                self.0.into_iter()
            }
        }

        impl<'a, $($param $(: $bound)?),*> IntoIterator for &'a $state<$($param),*> {
            type Item = <&'a $twin as IntoIterator>::Item;
            type IntoIter = <&'a $twin as IntoIterator>::IntoIter;

            fn into_iter(self) -> Self::IntoIter {
                self.0.iter()
            }
        }
    };
}

/// Clones a borrowed entry of a map.
pub fn cloned<K: Clone, V: Clone>((key, value): (&K, &V)) -> (K, V) {
    (key.clone(), value.clone())
}
