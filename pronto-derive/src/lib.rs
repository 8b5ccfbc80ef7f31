//! The macros of Pronto. Use them through the `pronto` crate, which the generated code refers to.

mod derive;
mod manifest;
mod object;
mod syntax;

use proc_macro::TokenStream;
use syn::parse_macro_input;

#[doc = include_str!("derive/reference.md")]
#[proc_macro_derive(Persistent, attributes(persistent))]
pub fn derive_persistent(input: TokenStream) -> TokenStream {
    derive::expand(&parse_macro_input!(input)).into()
}

#[doc = include_str!("object/reference.md")]
#[proc_macro_attribute]
pub fn persistent(options: TokenStream, item: TokenStream) -> TokenStream {
    object::expand(options.into(), parse_macro_input!(item)).into()
}
