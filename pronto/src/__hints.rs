//! Bounds whose only job is to give a common mistake an error that says what to do.
//!
//! Their paths show in those errors. They cannot be generated beside the code that uses them, since
//! `#[diagnostic]` does not resolve under `no_implicit_prelude`. Only the first is ever implemented.
//!
//! For a method that is called through a reference, the compiler shows the line that defines the
//! trait in place of its message, so that line has the advice too.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Persistent;

/// The result of an operation.
#[diagnostic::on_unimplemented(
    message = "an operation's result must be `Clone`, and `{Self}` is not",
    label = "this result is cloned out of the object",
    note = "add `#[derive(Clone)]` to your own result and error types",
    note = "for an error that cannot be cloned, such as `io::Error` or `anyhow::Error`, return its message as a `String`, or put it in an `Arc`"
)]
pub trait CloneableResult: Clone {}

#[diagnostic::do_not_recommend]
impl<T: Clone> CloneableResult for T {}

/// Asks for [`CloneableResult`].
#[inline(always)]
pub fn returns<T: CloneableResult>() {}

/// A `&self` method that the handle cannot forward is called on it.
#[diagnostic::on_unimplemented(
    message = "the handle does not have this method: call it on a guard, as in `handle.read()?.method()`",
    label = "put `.read()?` in front of this call",
    note = "a handle locks its object only during a call, so it has no method that returns a reference or an iterator, or is `async` or `unsafe`",
    note = "a method that returns an owned value, such as a clone, needs no guard"
)]
pub trait CallItOnAReadGuard {} // It borrows from the state: write `handle.read()?.method()`.

/// A private `&mut self` method that cannot be logged is called on the handle.
#[diagnostic::on_unimplemented(
    message = "the handle does not have this method, as it cannot be an operation",
    label = "only a helper",
    note = "an operation cannot return a reference: make the change inside it, and return an owned value",
    note = "for any other cause, mark the method `#[op]`, and the error will name it"
)]
pub trait MakeItAnOperation {} // Return an owned value, or mark it `#[op]` to see what is amiss.

/// A skipped method is called on the handle.
#[diagnostic::on_unimplemented(
    message = "the handle does not have this method, as it is marked `#[op(skip)]`",
    label = "only a helper",
    note = "call it from an operation or, if it takes `&self`, on `handle.read()?`"
)]
pub trait RemoveOpSkip {} // Or call it from an operation, or on `handle.read()?`.

/// A handle is used as a field or an argument.
///
/// The impls that ask for this are proved by its supertraits, so they are not ambiguous beside any
/// that the user writes. It is asked of `()`: were it asked of the handle, the compiler would give
/// the message of the impl's own trait.
#[diagnostic::on_unimplemented(
    message = "`{Handle}` is a handle to an object of its own, so it cannot be stored",
    label = "a handle is used as data",
    note = "to keep the data in one object, use the plain type: `Bank` for `PBank`, `BTreeMap` for `PMap`, `Vec` for `PVec`",
    note = "to keep two objects, hold their handles in a struct that is not persistent"
)]
pub trait Stores<Handle>:
    Names<Handle, Type = Handle> + Names<Handle, Type: Persistent + Serialize + DeserializeOwned>
{
}

/// Lets a supertrait put bounds on another type than `Self`.
pub trait Names<Handle> {
    /// That type.
    type Type;
}
