//! The handle: a generic wrapper, its alias, and the forwarded methods.
//!
//! The macro cannot see the state's visibility. A public struct that names a private type in a trait
//! impl is an error, while a public alias of a generic struct is not.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::{GenericParam, Lifetime, Type, WherePredicate, parse_quote};

use super::parts::Table;
use super::{Generator, blame, number};
use crate::object::block::Block;
use crate::object::types::{borrowed_part, is_reusable, with_lifetime};
use crate::object::{Operation, Param, Signature};
use crate::syntax::{identifiers, last_segment, local, mentions_parameter, peel};

fn name_of(param: &GenericParam) -> TokenStream {
    match param {
        GenericParam::Type(syn::TypeParam { ident, .. })
        | GenericParam::Const(syn::ConstParam { ident, .. }) => quote!(#ident),
        GenericParam::Lifetime(syn::LifetimeParam { lifetime, .. }) => quote!(#lifetime),
    }
}

impl Generator<'_> {
    pub(super) fn handle_type(&self) -> TokenStream {
        let private = &self.private;
        let (state, alias, wrapper) =
            (&self.object.state, &self.object.alias, &self.object.wrapper);
        let name = last_segment(state)
            .map(|segment| segment.ident.to_string())
            .unwrap_or_default();
        let alias_doc = format!("A handle to a persistent `{name}`. Its clones share one object.");
        let wrapper_doc = format!("The struct behind [`{alias}`], which is the name to use.");
        let label = alias.to_string();
        let params = self.alias_params().into_iter().map(|param| match param {
            GenericParam::Const(syn::ConstParam { ident, ty, .. }) => quote!(const #ident: #ty),
            other => name_of(other),
        });
        quote! {
            #[doc = #alias_doc]
            #[allow(dead_code, deprecated, private_interfaces, unreachable_pub)]
            pub type #alias<#(#params),*> = #wrapper<#state>;

            #[doc = #wrapper_doc]
            #[allow(dead_code, unreachable_pub)]
            pub struct #wrapper<T>(#private::Object<T>);

            #[automatically_derived]
            impl<T> ::core::clone::Clone for #wrapper<T> where #private::Object<T>: ::core::clone::Clone {
                fn clone(&self) -> Self {
                    Self(::core::clone::Clone::clone(&self.0))
                }
            }

            #[automatically_derived]
            impl<T> ::core::fmt::Debug for #wrapper<T> where #private::Object<T>: ::core::fmt::Debug {
                fn fmt(&self, __formatter: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                    __formatter.debug_tuple(#label).field(&self.0).finish()
                }
            }

            #[automatically_derived]
            impl<T: #private::Root> #private::Wrapper for #wrapper<T> {
                type State = T;

                fn wrap(__object: #private::Object<T>) -> Self {
                    Self(__object)
                }

                #[inline(always)]
                fn object(&self) -> &#private::Object<T> {
                    &self.0
                }
            }
        }
    }

    /// The impl's parameters, in the order in which the state's type has them.
    fn alias_params(&self) -> Vec<&GenericParam> {
        let order = identifiers(last_segment(&self.object.state).map(|segment| &segment.arguments));
        let mut params: Vec<_> = self.object.generics.params.iter().collect();
        params.sort_by_key(|param| {
            let name = name_of(param).to_string();
            order.iter().position(|used| *used == name)
        });
        params
    }

    /// The handle's type. A part knows it only by its alias.
    pub(super) fn handle(&self) -> TokenStream {
        let (state, wrapper) = (&self.object.state, &self.object.wrapper);
        let params = self.alias_params().into_iter().map(name_of);
        match &self.object.block {
            Block::Main(_) => quote!(#wrapper<#state>),
            Block::Part(_, alias) => quote!(#alias<#(#params),*>),
        }
    }

    /// The object behind `self`. A part may be where the handle's field is private.
    fn inner(&self) -> TokenStream {
        let private = &self.private;
        match self.object.block {
            Block::Main(_) => quote!(self.0),
            Block::Part(..) => quote!(#private::Wrapper::object(self)),
        }
    }

    pub(super) fn handle_methods(&self) -> TokenStream {
        let handle = self.handle();
        let generics = self.needing_main(Table::Operations, self.generics.clone());
        let (impl_generics, _, where_clause) = generics.split_for_impl();
        let operations = self.object.operations.iter().enumerate();
        let operations = operations.map(|(position, operation)| {
            let body = self.operation_body(position, operation);
            self.forward(
                &operation.signature,
                self.operation_bounds(operation),
                &body,
            )
        });
        let reads = self.object.reads.iter().enumerate();
        let reads = reads
            .map(|(number, read)| self.forward(read, Vec::new(), &self.read_body(number, read)));
        quote! {
            impl #impl_generics #handle #where_clause {
                #(#operations)*
                #(#reads)*
            }
        }
    }

    fn forward(
        &self,
        signature: &Signature,
        bounds: Vec<WherePredicate>,
        body: &TokenStream,
    ) -> TokenStream {
        let Signature {
            attrs,
            cfgs,
            visibility,
            ident,
            params,
            output,
            ..
        } = signature;
        // Missing docs are reported once, on the user's own method.
        let documented = attrs.iter().any(|attr| attr.path().is_ident("doc"));
        let fallback_doc =
            (!documented).then(|| quote!(#[doc = "Calls the method of this name on the object."]));
        let mut generics = signature.generics.clone();
        generics.make_where_clause().predicates.extend(bounds);
        let (pronto, where_clause) = (&self.pronto, &generics.where_clause);
        let params = params.iter().map(|Param { ident, ty }| quote!(#ident: #ty));
        quote! {
            #(#cfgs)*
            #(#attrs)*
            #fallback_doc
            #[inline]
            #visibility fn #ident #generics(&self, #(#params),*) -> #pronto::Result<#output> #where_clause {
                #body
            }
        }
    }

    fn read_body(&self, number: usize, read: &Signature) -> TokenStream {
        let (ty, ident, state) = (&self.object.state, &read.ident, local("state"));
        let generics = read.generics.params.iter().filter_map(|param| match param {
            GenericParam::Type(param) => Some(&param.ident),
            GenericParam::Const(param) => Some(&param.ident),
            GenericParam::Lifetime(_) => None,
        });
        let arguments = read.params.iter().map(|param| &param.ident);
        let call = quote!(#[inline(always)] move |#state| <#ty>::#ident::<#(#generics),*>(#state, #(#arguments),*));
        let object = self.inner();
        // The number only keeps reads apart where it can, so a part's may start anywhere.
        let number = match &self.object.block {
            Block::Main(_) => number,
            Block::Part(part, _) => number + usize::from(part.id() as u8),
        };
        match read.params.iter().all(|param| is_reusable(&param.ty)) {
            true => quote!(#object.query_repeatable(#number, #call)),
            false => quote!(#object.query(#call)),
        }
    }

    /// Bounds that the caller must meet. With `for<..>`, one that is false is no error until then.
    fn operation_bounds(&self, operation: &Operation) -> Vec<WherePredicate> {
        let (private, output) = (&self.private, &operation.signature.output);
        let pronto = &self.pronto;
        let any: Lifetime = parse_quote!('__any);
        let mut bounds = Vec::new();
        if mentions_parameter(output, &self.object.generics) {
            bounds.push(parse_quote!(#output: ::core::clone::Clone));
        } else if operation.tentative {
            bounds.push(parse_quote!(for<#any> #output: #pronto::__hints::CloneableResult));
        }
        for (param, passing) in operation.signature.params.iter().zip(&operation.passing) {
            if self.is_deferred(operation, &param.ty) {
                let given = with_lifetime(&param.ty, &any);
                let decoded = with_lifetime(&passing.decoded(private), &any);
                bounds.push(parse_quote!(for<#any> #given: #private::Serialize));
                bounds.push(parse_quote!(for<#any> #decoded: #private::Deserialize<#any> + #private::Serialize));
            }
        }
        bounds
    }

    /// Decodes an argument of a live call, refusing one that did not come back as it was given.
    fn take_exactly(&self, param: &Param, decoded: &Type) -> TokenStream {
        let (reader, ident) = (local("reader"), &param.ident);
        let ty = with_lifetime(&param.ty, &parse_quote!('_));
        match self.same_variants(param) {
            Some(agree) => quote!(#reader.take_alike::<#decoded, #ty>(&#ident, #agree)),
            None => quote!(#reader.take_like::<#decoded, #ty>(&#ident)),
        }
    }

    /// A closure that says whether a decoded value has the untagged variants of the argument.
    pub(super) fn same_variants(&self, Param { ident, ty }: &Param) -> Option<TokenStream> {
        let (private, value) = (&self.private, local("value"));
        let subject = match peel(ty) {
            Type::Reference(reference) => &reference.elem,
            owned => owned,
        };
        // `Persistent` types are `'static`, so asking of one that borrows would not compile.
        borrowed_part(subject).is_none().then(|| {
            quote!(|#value| {
                #[allow(unused_imports)]
                use #private::Unexamined as _;
                #private::Variants::<#subject>::NEW.agree(&#ident, #value)
            })
        })
    }

    fn operation_body(&self, position: usize, operation: &Operation) -> TokenStream {
        let Signature { params, output, .. } = &operation.signature;
        let (pronto, private, number) = (&self.pronto, &self.private, number(position));
        let outcome = self.outcome(operation);
        let [writer, reader, state, result] = ["writer", "reader", "state", "result"].map(local);
        let encode = params.iter().map(|Param { ident, ty }| {
            let ty = with_lifetime(ty, &parse_quote!('_));
            quote!(#writer.push::<#ty>(&#ident)?;)
        });
        let run = self.decode_and_call(operation, &quote!(#state), |param, decoded| {
            self.take_exactly(param, decoded)
        });
        let call = match operation.concurrent {
            true => quote_spanned!(blame(output)=> call_shared::<#output>),
            false => quote_spanned!(blame(output)=> call::<#output>),
        };
        let arguments = params.iter().map(|param| &param.ident);
        let (object, number) = (self.inner(), self.absolute(Table::Operations, number));
        quote! {
            // At the same place as the bound of `call`, this one is reported in its stead.
            #pronto::__hints::returns::<#output>();
            let #result = #object.#call(
                #number,
                |#writer| { #(#encode)* ::core::result::Result::Ok(()) },
                |#state, mut #reader| {
                    #run
                    ::core::result::Result::Ok(#private::Returned { outcome: #outcome, value: #result })
                },
            );
            // Dropping a value that is too deep to encode would overflow the stack.
            if let ::core::result::Result::Err(#pronto::Error::TooDeep { .. }) = &#result {
                ::core::mem::forget((#(#arguments,)*));
            }
            #result
        }
    }
}
