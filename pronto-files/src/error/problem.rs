//! How the floors above this crate make an [`Error`], whose variants are closed to other crates.

use std::path::PathBuf;

use super::{CallRange, Divergence, Error};

macro_rules! problems {
    ($($variant:ident { $($field:ident: $type:ty),* })*) => {
        /// Each variant stands for the [`Error`] of its name.
        #[allow(missing_docs, reason = "they are the error's")]
        pub enum Problem {
            $($variant { $($field: $type),* },)*
        }

        impl Problem {
            /// The error.
            #[cold]
            pub fn into_error(self) -> Error {
                match self {
                    $(Self::$variant { $($field),* } => Error::$variant { $($field),* },)*
                }
            }
        }
    };
}

problems! {
    InvalidInput { reason: String }
    NotFound { object: String }
    WrongType { object: String, stored: String, requested: String }
    WrongVersion { object: String, type_name: String, stored: u32, requested: u32 }
    Incompatible { object: String, reason: String }
    ChangedOperation { object: String, method: String, calls: u64, removed: bool, new_argument: Option<&'static str> }
    OtherBuild { object: String, calls: u64, reason: String }
    TooDeep { object: String, reason: String }
    TooLarge { object: String, reason: String }
    Unstorable { object: String, reason: String }
    Panicked { object: String, method: String, message: String }
    NestedCall {}
    Deadlock { object: String, reason: &'static str }
    ReadOnly { path: PathBuf }
    Closed { path: PathBuf }
    Forked { path: PathBuf }
    Diverged { object: String, first: Option<Box<Divergence>> }
    NoSuchCall { object: String, call: u64, kept: CallRange }
}
