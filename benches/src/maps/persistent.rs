//! Pronto's maps.

use anyhow::{Result, ensure};
use pronto::{Handle, Recovery, Stats};
use pronto_collections::{PHashMap, PMap};

use super::{Map, Value};

/// What trials ask of any handle.
pub trait Durable: Send {
    fn stats(&self) -> Stats;
    fn recovery(&self) -> Recovery;
    fn checkpoint(&self) -> Result<()>;
    /// Takes a snapshot, and fails unless that was an image.
    fn image(&self) -> Result<()>;
}

impl<H: Handle> Durable for H {
    fn stats(&self) -> Stats {
        Handle::stats(self)
    }

    fn recovery(&self) -> Recovery {
        Handle::recovery(self)
    }

    fn checkpoint(&self) -> Result<()> {
        Ok(Handle::checkpoint(self)?)
    }

    fn image(&self) -> Result<()> {
        let before = Handle::stats(self).images;
        self.snapshot()?;
        let after = Handle::stats(self);
        ensure!(
            after.images > before,
            "no image was taken: {:?}",
            after.images_off
        );
        Ok(())
    }
}

macro_rules! compete {
    ($($map:ident),*) => {$(
        impl<V: Value> Map for $map<String, V> {
            fn put(&mut self, key: &str, value: &str) -> Result<()> {
                self.insert(key.to_owned(), value.into())?;
                Ok(())
            }

            fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
                Ok($map::get(self, key)?.map(Into::into))
            }

            fn share(&self) -> Option<Box<dyn Map + Send>> {
                Some(Box::new(self.clone()))
            }

            fn object(&self) -> Option<Box<dyn Durable>> {
                Some(Box::new(self.clone()))
            }
        }
    )*};
}

compete!(PMap, PHashMap);
