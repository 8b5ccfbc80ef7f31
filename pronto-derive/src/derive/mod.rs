//! `#[derive(Persistent)]`: `parse` reads and checks the type, `generate` writes the impl.

mod aliases;
mod generate;
mod parse;
mod reading;
mod serde_attrs;
mod warnings;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{DeriveInput, ExprPath, Ident, LitStr, Member, Type, WherePredicate};

use self::warnings::Unwritten;
use crate::syntax::Errors;

/// A struct or an enum. A struct is modelled as one variant.
struct State<'a> {
    input: &'a DeriveInput,
    stored_name: String,
    version: u32,
    /// The older version that this one converts from.
    from: Option<Type>,
    /// What `serde(default)` on the type makes.
    default: Option<Maker>,
    /// What `serde(bound)` asks of the parameters beyond serde's own traits, such as `K: Ord`.
    bounds: Vec<WherePredicate>,
    form: Form,
    variants: Vec<Variant<'a>>,
    unwritten: Vec<Unwritten>,
    aliases: Vec<Alias>,
}

/// A `serde(alias)`, under one of the names that an earlier release may have had for its owner.
struct Alias {
    owner: String,
    name: String,
    former: String,
}

/// How the type's attributes say that it is deserialized.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    /// Through a visitor of its own.
    Plain,
    /// Through serde's buffer: it is tagged, or untagged in whole or in part.
    Buffered,
    /// As its one field, through a visitor of its own.
    Newtype,
    /// As its one field.
    Transparent,
    /// By the user's code: `from`, `try_from` or `remote`.
    Converted,
    /// By one of Pronto's own collections, which leaves its elements as they were read.
    Collection,
}

struct Variant<'a> {
    /// `None` for a struct.
    ident: Option<&'a Ident>,
    serde_name: String,
    untagged: bool,
    /// Stored fields that may be discarded.
    dropped: Vec<LitStr>,
    fields: Vec<Field<'a>>,
}

struct Field<'a> {
    member: Member,
    ty: &'a Type,
    role: Role,
    /// Whether `with` or `deserialize_with` reads it.
    by_hand: bool,
    /// Whether the user says that its default will do after any recovery.
    transient: bool,
    flattened: bool,
}

enum Role {
    /// Stored, and `Persistent` itself.
    Part,
    /// Stored, but closed to Pronto.
    Foreign,
    /// Not stored.
    Skipped(Reset),
}

/// Where deserializing gets the value of a skipped field.
enum Reset {
    Field(Maker),
    /// The same field of the value that `serde(default)` on the type makes.
    Container,
}

/// What `serde(default)` calls.
enum Maker {
    DefaultTrait,
    Function(ExprPath),
}

pub fn expand(input: &DeriveInput) -> TokenStream {
    let mut errors = Errors::default();
    let state = parse::state(input, &mut errors);
    let implementation = state.as_ref().map(generate::implementation);
    let unwritten = state.iter().flat_map(|state| &state.unwritten);
    let warnings = unwritten.map(warnings::warning);
    quote!(#errors #implementation #(#warnings)*)
}
