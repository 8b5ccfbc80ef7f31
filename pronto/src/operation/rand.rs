//! A generator for the `rand` crate.

use std::convert::Infallible;

use rand_core::{Rng, TryRng};

use crate::random;

/// A generator for `rand` 0.10 that draws from [`random`], so a replay gets the same values. It
/// needs the `rand` feature.
///
/// Use it in an operation where you would use `rand::rng()`. It is not fit for keys or tokens.
///
/// ```
/// use pronto::prelude::*;
/// use rand::prelude::*;
///
/// #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
/// struct Deck(Vec<u8>);
///
/// #[persistent]
/// impl Deck {
///     fn deal(&mut self) -> u8 {
///         self.0 = (0..52).collect();
///         self.0.shuffle(&mut pronto::rng());
///         self.0[pronto::rng().random_range(0..52)]
///     }
/// }
///
/// let deck: PDeck = Store::in_memory()?.get_or_create("deck")?;
/// deck.deal()?;
/// deck.verify()?; // The replay has the same order.
/// # Ok::<(), pronto::Error>(())
/// ```
///
/// With another version of `rand`, seed one of its generators: `StdRng::seed_from_u64(pronto::random())`.
pub fn rng() -> impl Rng + Copy + std::fmt::Debug {
    Logged
}

#[derive(Clone, Copy, Debug)]
struct Logged;

impl TryRng for Logged {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(random() as u32)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(random())
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        for chunk in bytes.chunks_mut(8) {
            chunk.copy_from_slice(&random().to_le_bytes()[..chunk.len()]);
        }
        Ok(())
    }
}
