//! What Pronto knows about the types inside an object.
//!
//! Each type gives a [`Shape`]; `survey` joins the shapes reachable from a root into a graph and
//! answers questions about the type; `walk` visits a value, entering only the parts that the graph
//! says can matter. Shapes are built at run time because recursive types would make constants cyclic.

mod arguments;
mod callees;
mod foreign;
mod impls;
mod order;
mod outcome;
mod parts;
mod probe;
mod remote;
mod root;
mod shape;
mod sharing;
mod strays;
mod survey;
mod thinning;
mod versions;
mod walk;

pub use arguments::{Decoder, Lend, Undecodable, Unexamined, Variants, unknown_method};
pub use callees::{Function, callee_fingerprints};
pub use foreign::{Foreign, Unseen};
pub use order::{Order, TypeOf};
pub use outcome::{Peel, Returned, Undigested, Unpeeled, Whole};
pub use parts::{Listed, MainBlock, MainBlocks, Part, RemotePart, count_rows, join_rows};
pub use probe::{Probe, Reading, Unprobed};
pub use pronto_files::journal::{Identity, Outcome, Verdict};
pub use remote::{Callee, Caller, Dispatched, Keys, Query, Remote, Unchecked, Unsendable, Wire};
pub use root::{Method, Root, Upgrader, added_parameter, is_concurrent, method_table};
pub use shape::Shape;
pub use sharing::{Sharing, sharing};
pub use strays::{Strays, stray_pointer, strays_among};
#[cfg(feature = "simulator")]
pub use survey::version;
pub use survey::{
    droppable, holds_atomics, holds_std_locks, identity, missing_feature, recorded_identity,
    shares_locks, unfit,
};
pub use thinning::thinnable;
pub use versions::{Conversion, RootStep, Unrooted, read_adapted};
pub use walk::{Inspector, Restorer, clear_poison, mend, reset_skipped, variant_tally};

/// A type that can be part of an object's state.
///
/// Derive it, beside serde's `Serialize` and `Deserialize`, on the root struct and on each of your
/// own types inside it. It is implemented for std's value types and containers, and for the types of
/// `bytes`, `chrono`, `indexmap`, `rust_decimal`, `serde_json`, `time` and `uuid` behind the features
/// of those names. For any other type, mark the field `#[persistent(foreign)]` or use [`Foreign`].
///
/// Every such type is equally durable. Those that may point outside the object's heap or share
/// their memory (`Rc`, `Arc`, `Cow`, `dyn`, `Bytes`, std's locks and cells, foreign types) turn
/// images off for the object, which then restarts from its checkpoint and log. So does an empty
/// `impl Persistent for T {}`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of persistent state yet",
    label = "`Persistent` is not implemented for `{Self}`",
    note = "if the type is yours, add `#[derive(Persistent)]` to it",
    note = "if it is from bytes, chrono, indexmap, rust_decimal, serde_json, time or uuid, turn on pronto's feature of that name",
    note = "a handle such as `PMap` is an object of its own: inside a struct, use a plain `BTreeMap` or `Vec`",
    note = "otherwise mark the field `#[persistent(foreign)]` or wrap the type in `pronto::Foreign`"
)]
pub trait Persistent: 'static {
    /// Describes the type. A `Shape<Self>` that allows images can be made only with `unsafe`.
    #[doc(hidden)]
    fn shape() -> Shape<Self> {
        Shape::opaque("_", "a type with a hand-written `Persistent` impl")
    }

    /// Shows the inspector this value's allocations and parts.
    #[doc(hidden)]
    fn inspect(&self, _inspector: &mut Inspector<'_>) {}

    /// Hands the restorer this value's parts and skipped fields.
    #[doc(hidden)]
    fn restore(&mut self, _restorer: &Restorer) {}

    /// Tells the upgrader which older type this one converts from, if any.
    #[doc(hidden)]
    fn upgrade<U: Upgrader>(_upgrader: &mut U) {}
}
