//! `#[derive(Persistent)]`: `parse` reads and checks the type, `generate` writes the impl.

mod generate;
mod parse;
mod serde_attrs;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{DeriveInput, ExprPath, Ident, LitStr, Member, Type, WherePredicate};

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
    variants: Vec<Variant<'a>>,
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
    quote!(#errors #implementation)
}
