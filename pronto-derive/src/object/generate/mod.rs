//! Writes the items that stand beside the user's impl: `root` the method table and replay, `handle`
//! the typed handle, `remote` what replication needs, `parts` what joins a type's blocks, and
//! `mistakes` what gives better errors.
//! What both need is here, so that a live call and its replay cannot drift apart.

mod handle;
mod mistakes;
mod parts;
mod remote;
mod root;

use proc_macro2::{Ident, Span, TokenStream};
use quote::{format_ident, quote};
use syn::{Generics, Type, parse_quote};

use super::block::Block;
use super::types::with_lifetime;
use super::{Object, Operation, Param};
use crate::syntax::{local, mentions_parameter, parameters_in, pronto_path};
use parts::Table;

struct Generator<'a> {
    object: &'a Object,
    pronto: TokenStream,
    private: TokenStream,
    /// The impl's generics, with what being a root asks of them.
    generics: Generics,
}

pub(super) fn items(object: &Object) -> TokenStream {
    let pronto = pronto_path();
    let private = quote!(#pronto::__private);
    let generics = root_generics(object, &private);
    let mut generator = Generator {
        object,
        pronto,
        private,
        generics,
    };
    generator.generics = generator.needing_parts(Table::Operations, generator.generics.clone());
    let (methods, root) = (generator.handle_methods(), generator.root());
    let (remote, ties, mistakes) = (generator.remote(), generator.ties(), generator.mistakes());
    let (handle, client) = (generator.handle_type(), generator.client_type());
    let (beside, inside) = match object.block {
        Block::Main(_) => (quote!(#handle #client), None),
        Block::Part(..) => (TokenStream::new(), Some(client)),
    };
    let numbers = object
        .operations
        .iter()
        .enumerate()
        .map(|(position, operation)| {
            let (cfgs, variant) = (&operation.signature.cfgs, variant(position));
            quote!(#(#cfgs)* #variant)
        });
    quote! {
        #beside

        #[allow(dead_code, deprecated, private_bounds, private_interfaces, unused, clippy::all, clippy::pedantic)]
        const _: () = {
            // The compiler numbers the operations that remain after `cfg`.
            enum __Operation { #(#numbers),* }
            #inside
            #ties
            #root
            #methods
            #remote
            #mistakes
        };
    }
}

fn variant(position: usize) -> Ident {
    format_ident!("Number{position}")
}

/// The operation's index in its block's `METHODS`.
fn number(position: usize) -> TokenStream {
    let variant = variant(position);
    quote!(__Operation::#variant as ::core::primitive::u16)
}

/// A span that points errors at the user's tokens but still counts as generated code for lints.
fn blame(tokens: &impl syn::spanned::Spanned) -> Span {
    Span::call_site().located_at(tokens.span())
}

fn root_generics(object: &Object, private: &TokenStream) -> Generics {
    let mut generics = object.generics.clone();
    if generics.params.is_empty() {
        return generics;
    }
    let state = &object.state;
    let predicates = &mut generics.make_where_clause().predicates;
    predicates.push(parse_quote! {
        #state: #private::Persistent + #private::Serialize + #private::DeserializeOwned + ::core::marker::Send + ::core::marker::Sync
    });
    let params = object
        .operations
        .iter()
        .flat_map(|operation| &operation.signature.params);
    for ty in params.flat_map(|param| parameters_in(&param.ty, &object.generics)) {
        predicates.push(parse_quote!(#ty: #private::Serialize + #private::DeserializeOwned));
    }
    generics
}

impl Generator<'_> {
    /// Whether the type's traits are demanded only where the handle's method is called. That cannot
    /// be done for a generic type: the caller might prove what replay could not.
    fn is_deferred(&self, operation: &Operation, ty: &Type) -> bool {
        operation.tentative && !mentions_parameter(ty, &self.object.generics)
    }

    /// What the log keeps of the result that [`Self::decode_and_call`] has bound.
    fn outcome(&self, operation: &Operation) -> TokenStream {
        let (private, result) = (&self.private, local("result"));
        match operation.is_checked {
            true => quote!(#private::outcome_of!(&#result)),
            false => quote!(#private::Outcome::UNCHECKED),
        }
    }

    /// Decodes all arguments with `take`, and only then calls the method on `state`.
    fn decode_and_call(
        &self,
        operation: &Operation,
        state: &TokenStream,
        take: impl Fn(&Param, &Type) -> TokenStream,
    ) -> TokenStream {
        let (ty, ident, reader) = (
            &self.object.state,
            &operation.signature.ident,
            local("reader"),
        );
        let mut decode = TokenStream::new();
        let mut arguments = Vec::new();
        for (position, (param, passing)) in operation
            .signature
            .params
            .iter()
            .zip(&operation.passing)
            .enumerate()
        {
            let value = local(&format!("value{position}"));
            let take = take(
                param,
                &with_lifetime(&passing.decoded(&self.private), &parse_quote!('_)),
            );
            decode.extend(quote!(let #value = #take?;));
            arguments.push(passing.pass(&value));
        }
        let result = local("result");
        quote! {
            #decode
            #reader.finish()?;
            let #result = <#ty>::#ident(#state, #(#arguments),*);
        }
    }
}
