//! Writes the test of whether code of the user's, and not only serde's, deserializes a type.
//!
//! Such code may fill in skipped fields or join shared values, at any depth below it.

use proc_macro2::TokenStream;
use quote::quote;
use syn::parse_quote;

use super::{Form, Role, State};
use crate::syntax::identifiers;

/// The call that adds the test to a shape.
pub(super) fn by_hand(state: &State, private: &TokenStream) -> Option<TokenStream> {
    let test = match state.form {
        _ if state.fields().next().is_none() => return None,
        Form::Collection => return None,
        Form::Converted => quote!(true),
        // It has no visitor of its own either way, so a field that could be filled in must decide.
        Form::Transparent => {
            let skipped = state
                .fields()
                .filter(|field| matches!(field.role, Role::Skipped(_)));
            let types = skipped
                .filter(|field| !field.transient)
                .map(|field| field.ty);
            quote!(false #(|| ::core::mem::size_of::<#types>() > 0)*)
        }
        Form::Plain | Form::Newtype | Form::Buffered => {
            let stand_in = stand_in(state, private);
            let buffered =
                (state.form == Form::Buffered).then(|| quote!(| #private::Reading::Buffered));
            quote!({
                use #private::Unprobed as _;
                !::core::matches!(
                    #private::Probe::<Self>::NEW._reading() #stand_in,
                    ::core::option::Option::None
                        | ::core::option::Option::Some(#private::Reading::Derived #buffered)
                )
            })
        }
    };
    Some(quote!(.read_by_hand_if(|| #test)))
}

/// `Persistent` does not ask that parameters be deserializable, so a generic type is examined with
/// `u64` for each. The impl has the type's own bounds, and is passed over if `u64` misses one.
fn stand_in(state: &State, private: &TokenStream) -> Option<TokenStream> {
    let (ident, mut generics) = (&state.input.ident, state.input.generics.clone());
    let params: Vec<_> = generics.type_params().map(|it| it.ident.clone()).collect();
    let clause = &generics.where_clause;
    let names_self = identifiers(quote!(#generics #clause))
        .iter()
        .any(|it| it == "Self");
    if params.is_empty() || params.len() < generics.params.len() || names_self {
        return None;
    }
    let bound = parse_quote!(#ident<#(#params),*>: #private::DeserializeOwned);
    generics.make_where_clause().predicates.push(bound);
    let (impl_generics, _, where_clause) = generics.split_for_impl();
    let phantom = quote!(::core::marker::PhantomData);
    let words = params
        .iter()
        .map(|_| quote!(#phantom<::core::primitive::u64>));
    Some(quote!(.or_else(|| {
        struct __StandIn<P>(#phantom<P>);
        impl #impl_generics __StandIn<(#(#phantom<#params>,)*)> #where_clause {
            fn _reading(self) -> ::core::option::Option<#private::Reading> {
                #private::Probe::<#ident<#(#params),*>>::NEW._reading()
            }
        }
        __StandIn::<(#(#words,)*)>(#phantom)._reading()
    })))
}
