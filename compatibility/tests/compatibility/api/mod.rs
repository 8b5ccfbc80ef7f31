//! Every public item of the published crates, with its type spelled out.
//!
//! This is the guard for later releases: add to it, and never change what is here.

/// Compiles only if each expression has the type beside it. Nothing is run.
macro_rules! typed {
    ($($value:expr => $type:ty;)*) => {
        $(_ = || {
            let _value: $type = $value;
        };)*
    };
}

/// Compiles only if each type has the traits.
macro_rules! implement {
    ($($type:ty),+ => $($bounds:tt)+) => {
        const _: () = {
            const fn check<T: $($bounds)+>() {}
            $(check::<$type>();)+
        };
    };
}

/// Compiles only if each variant has these fields, of these types.
macro_rules! variants {
    ($enum:ident: $($variant:ident { $($field:ident: $type:ty),* })*) => {
        const _: fn($enum) = |value| match value {
            $($enum::$variant { $($field,)* .. } => { $(let _: $type = $field;)* })*
            _ => {}
        };
    };
}

mod collections;
mod library;
mod macros;
mod raft;
