//! `#[persistent]` on an impl: `parse` builds the model below, `validate` and `lint` refuse what could
//! not be logged or replayed, and `generate` writes the handle and the replay dispatcher.
//!
//! The model holds no generated code and no `Self`, so it can be used from any impl. Methods in error
//! are left out of it, and the rest is still generated, so that one mistake gives one message.

mod arguments;
mod block;
mod fingerprint;
mod functions;
mod generate;
mod lint;
mod order;
mod parse;
mod remote;
mod types;
mod validate;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, Generics, Ident, Item, Type, Visibility};

use crate::syntax::Errors;
use arguments::Passing;

/// A `#[persistent]` impl.
struct Object {
    state: Type,
    generics: Generics,
    /// The name users write, such as `PBank`.
    alias: Ident,
    /// The generic struct behind the alias, such as `BankHandle`.
    wrapper: Ident,
    block: block::Block,
    operations: Vec<Operation>,
    reads: Vec<Signature>,
    absent: Vec<Absent>,
    functions: Vec<functions::Function>,
}

/// A method that the handle does not have.
struct Absent {
    cfgs: Vec<Attribute>,
    visibility: Visibility,
    ident: Ident,
    reason: Absence,
}

#[derive(Clone, Copy)]
enum Absence {
    Skipped,
    /// It takes `&self`, and is not done with the state when it returns.
    NeedsGuard,
    /// It takes `&mut self`, is private, and cannot be logged.
    Helper,
}

/// A method as the handle offers it.
struct Signature {
    /// Those that carry over to the handle, such as docs. `cfgs` are kept apart.
    attrs: Vec<Attribute>,
    cfgs: Vec<Attribute>,
    visibility: Visibility,
    ident: Ident,
    generics: Generics,
    params: Vec<Param>,
    output: Type,
    is_read: bool,
}

#[derive(Clone)]
struct Param {
    /// The user's name, or a made-up one in place of a pattern.
    ident: Ident,
    ty: Type,
}

/// A method whose calls are logged.
struct Operation {
    signature: Signature,
    /// How each parameter is decoded.
    passing: Vec<Passing>,
    logged_name: syn::LitStr,
    fingerprint: u64,
    concurrent: bool,
    /// Whether a replay must give the same result.
    is_checked: bool,
    /// What it touches, if it says so.
    keys: Option<Vec<remote::Key>>,
    /// The `on_restart` option, if given.
    on_restart: Option<syn::Path>,
    /// Private and unmarked, so it may be a mere helper whose types cannot be logged. Then calling
    /// it on the handle is the error, not defining it.
    tentative: bool,
}

pub fn expand(options: TokenStream, item: Item) -> TokenStream {
    let mut errors = Errors::default();
    let Item::Impl(mut item) = item else {
        let message = "`#[persistent]` goes on an `impl` block; on a type, `#[persistent(..)]` needs `#[derive(Persistent)]` above it";
        let error = syn::Error::new(proc_macro2::Span::call_site(), message).into_compile_error();
        return quote!(#error #item);
    };
    let methods = parse::take_methods(&mut item, &mut errors);
    let object = parse::object(options, &item, &methods, &mut errors);
    let generated = object.map(|object| {
        let replayed = lint::check(&object, &methods, &mut errors);
        let functions = item.items.iter_mut().filter_map(|member| match member {
            syn::ImplItem::Fn(function) => Some(function),
            _ => None,
        });
        functions
            .enumerate()
            .filter(|(at, _)| replayed.contains(at))
            .for_each(|(_, function)| order::probe(function));
        let clashes = validate::clashes(&object.operations);
        let items = generate::items(&object);
        quote!(#clashes #items)
    });
    quote!(#errors #item #generated)
}
