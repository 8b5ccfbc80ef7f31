//! `impl Remote`: a dispatcher that returns results, and a client with the type's methods.
//!
//! None of it may fail to compile for a type that is never replicated, and none of it is turned into
//! machine code for one: every function is generic or inline.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::ext::IdentExt;
use syn::{Generics, Ident, parse_quote};

use super::parts::Table;
use super::{Generator, number};
use crate::object::remote::{Key, Read};
use crate::object::types::with_lifetime;
use crate::object::{Operation, Param, Passing, Signature};
use crate::syntax::{local, parameters_in};

fn read_variant(position: usize) -> Ident {
    format_ident!("Read{position}")
}

/// The read's index in `READS`.
fn read_number(position: usize) -> TokenStream {
    let variant = read_variant(position);
    quote!(__Read::#variant as ::core::primitive::u16)
}

impl Generator<'_> {
    fn client_name(&self) -> Ident {
        format_ident!("__{}Client", self.object.alias)
    }

    /// That of a main block stands beside the handle, so that a module can give both the same extra methods.
    pub(super) fn client_type(&self) -> TokenStream {
        let client = self.client_name();
        quote! {
            #[doc(hidden)]
            #[allow(dead_code, missing_debug_implementations, unreachable_pub)]
            pub struct #client<T, C>(C, ::core::marker::PhantomData<fn() -> T>);
        }
    }

    pub(super) fn remote(&self) -> TokenStream {
        let (private, state, client) = (&self.private, self.own_state(), self.client_name());
        let reads: Vec<_> = self.object.reads.iter().filter_map(Read::of).collect();
        let generics = self.needing_parts(Table::Reads, self.remote_generics(&reads));
        let (impl_generics, _, where_clause) = generics.split_for_impl();
        let variants = reads.iter().enumerate().map(|(position, read)| {
            let (cfgs, variant) = (&read.signature.cfgs, read_variant(position));
            quote!(#(#cfgs)* #variant)
        });
        let table = reads.iter().map(|read| {
            let (cfgs, fingerprint) = (&read.signature.cfgs, read.fingerprint);
            let name = read.signature.ident.unraw().to_string();
            quote!(#(#cfgs)* #private::Query { name: #name, fingerprint: #fingerprint })
        });
        let (dispatchers, keys) = (self.dispatchers(&reads), self.keys());
        let methods = self.client_methods(&generics, &reads);
        let table = self.table(Table::Reads, &quote!(#(#table),*));
        let (own_trait, nesting) = (self.own_trait(Table::Reads), self.nesting(&client));
        let (mut inner_type, mut inner) = (quote!(__Caller), quote!(__caller));
        for part in self.parts().iter().map(|it| self.as_part(Table::Reads, it)) {
            inner_type = quote!(#part::Client<#inner_type>);
            inner = quote!(#part::client(#inner));
        }
        quote! {
            use #private::{Undecodable as _, Unchecked as _, Unsendable as _};

            enum __Read { #(#variants),* }

            #[automatically_derived]
            impl #impl_generics #own_trait for #state #where_clause {
                type Client<__Caller> = #client<Self, #inner_type>;

                #table

                fn client<__Caller>(__caller: __Caller) -> Self::Client<__Caller> {
                    #client::<Self, _>(#inner, ::core::marker::PhantomData)
                }

                #dispatchers
                #keys
            }

            #methods
            #nesting
        }
    }

    /// What being called from afar asks of the impl's parameters, beyond being a root.
    fn remote_generics(&self, reads: &[Read]) -> Generics {
        let (private, mut generics) = (&self.private, self.generics.clone());
        let predicates = &mut generics.make_where_clause().predicates;
        let operations = self.object.operations.iter();
        let results = operations.map(|operation| &operation.signature.output);
        let read_types = reads.iter().flat_map(|read| {
            let params = read.params.iter().map(|param| &param.ty);
            params.chain([&read.signature.output])
        });
        for ty in results.chain(read_types) {
            for ty in parameters_in(ty, &self.object.generics) {
                predicates
                    .push(parse_quote!(#ty: #private::Serialize + #private::DeserializeOwned));
            }
        }
        predicates.extend(reads.iter().flat_map(|read| read.bounds.clone()));
        generics
    }

    fn dispatchers(&self, reads: &[Read]) -> TokenStream {
        let private = &self.private;
        let [method, callee, reader, out] = ["method", "callee", "reader", "out"].map(local);
        let operations = |concurrent: bool| {
            let all = self.object.operations.iter().enumerate();
            let wanted = all.filter(move |(_, operation)| operation.concurrent == concurrent);
            wanted.map(
                |(
                    position,
                    Operation {
                        signature, passing, ..
                    },
                )| { self.arm(&number(position), signature, passing) },
            )
        };
        let (exclusive, concurrent) = (operations(false), operations(true));
        let reads = reads.iter().enumerate();
        let reads =
            reads.map(|(at, read)| self.arm(&read_number(at), read.signature, &read.passing));
        let unknown = quote!(_ => ::core::result::Result::Err(#private::unknown_method(#method)));
        let own_trait = self.own_trait(Table::Reads);
        let in_parts = self.part_arms(
            (Table::Operations, Table::Reads),
            |part, number| quote!(#part::run(self, #number, #reader, #out)),
        );
        let shared_in_parts = |numbers, kind| {
            self.part_arms((numbers, Table::Reads), |part, number| {
                quote!(#part::run_shared(self, #private::Callee::#kind(#number), #reader, #out))
            })
        };
        let concurrent_in_parts = shared_in_parts(Table::Operations, quote!(Operation));
        let reads_in_parts = shared_in_parts(Table::Reads, quote!(Read));
        let rest = quote! {
            mut #reader: #private::codec::ArgsReader<'_>,
            #out: &mut #private::codec::ArgsWriter<'_>,
        };
        quote! {
            #[inline]
            fn run(&mut self, #method: ::core::primitive::u16, #rest) -> #private::Dispatched {
                match () {
                    #(#exclusive)*
                    #in_parts
                    _ => <Self as #own_trait>::run_shared(self, #private::Callee::Operation(#method), #reader, #out),
                }
            }

            #[inline]
            fn run_shared(&self, #callee: #private::Callee, #rest) -> #private::Dispatched {
                match #callee {
                    #private::Callee::Operation(#method) => match () { #(#concurrent)* #concurrent_in_parts #unknown },
                    #private::Callee::Read(#method) => match () { #(#reads)* #reads_in_parts #unknown },
                }
            }
        }
    }

    /// Decodes every argument, and gives the expressions that pass them on.
    fn decode_all(&self, passing: &[Passing]) -> (TokenStream, Vec<TokenStream>) {
        let (private, reader) = (&self.private, local("reader"));
        let values = (0..passing.len()).map(|position| local(&format!("value{position}")));
        let each = passing.iter().zip(values).map(|(passing, value)| {
            let take = if let Passing::Lent(ty) = passing {
                let ty = with_lifetime(ty, &parse_quote!('_));
                quote!(#private::Wire::<#ty>::NEW.lend(&mut #reader))
            } else {
                let ty = with_lifetime(&passing.decoded(private), &parse_quote!('_));
                quote!(#private::Decoder::<#ty>::NEW.take(&mut #reader))
            };
            (quote!(let #value = #take?;), passing.pass(&value))
        });
        let (decode, arguments): (TokenStream, _) = each.unzip();
        (quote!(#decode #reader.finish()?;), arguments)
    }

    fn arm(&self, number: &TokenStream, signature: &Signature, passing: &[Passing]) -> TokenStream {
        let (private, state) = (&self.private, &self.object.state);
        let Signature {
            cfgs,
            ident,
            output,
            ..
        } = signature;
        let [method, result, out] = ["method", "result", "out"].map(local);
        let (decode, arguments) = self.decode_all(passing);
        quote! {
            #(#cfgs)* _ if #method == #number => {
                #decode
                let #result = <#state>::#ident(self, #(#arguments),*);
                ::core::result::Result::Ok(#private::Wire::<#output>::NEW.put(#out, &#result))
            }
        }
    }

    fn keys(&self) -> TokenStream {
        let private = &self.private;
        let [method, reader, keys, key] = ["method", "reader", "keys", "key"].map(local);
        let operations = self.object.operations.iter().enumerate();
        let arms = operations.filter_map(|(position, operation)| {
            let add = operation
                .keys
                .as_ref()?
                .iter()
                .map(|declared| match declared {
                    Key::One(one) => quote!(#keys.add(&(#one))?;),
                    Key::Each(many) => quote!(for #key in #many { #keys.add(&#key)?; }),
                });
            let (Signature { cfgs, params, .. }, number) = (&operation.signature, number(position));
            let (decode, arguments) = self.decode_all(&operation.passing);
            let names = params.iter().map(|param| &param.ident);
            Some(quote! {
                #(#cfgs)* _ if #method == #number => {
                    #decode
                    match (#(#arguments,)*) { (#(#names,)*) => { #(#add)* } }
                    ::core::result::Result::Ok(true)
                }
            })
        });
        let in_parts = self.part_arms(
            (Table::Operations, Table::Reads),
            |part, number| quote!(#part::keys(#number, #reader, #keys)),
        );
        quote! {
            #[inline]
            fn keys(
                #method: ::core::primitive::u16,
                mut #reader: #private::codec::ArgsReader<'_>,
                #keys: &mut #private::Keys,
            ) -> ::core::result::Result<::core::primitive::bool, #private::codec::Error> {
                match () { #(#arms)* #in_parts _ => ::core::result::Result::Ok(false) }
            }
        }
    }

    fn client_methods(&self, generics: &Generics, reads: &[Read]) -> TokenStream {
        let (private, state, client) = (&self.private, &self.object.state, self.client_name());
        let mut generics = self.needing_main(Table::Reads, generics.clone());
        generics
            .params
            .push(parse_quote!(__Caller: #private::Caller));
        let (impl_generics, _, where_clause) = generics.split_for_impl();
        let operations = self.object.operations.iter().enumerate();
        let operations = operations.map(|(position, operation)| {
            let number = self.absolute(Table::Operations, number(position));
            self.client_method(
                &operation.signature,
                &quote!(Operation(#number)),
                &operation.passing,
            )
        });
        let reads = reads.iter().enumerate().map(|(position, read)| {
            let number = self.absolute(Table::Reads, read_number(position));
            self.client_method(read.signature, &quote!(Read(#number)), &read.passing)
        });
        quote! {
            impl #impl_generics #client<#state, __Caller> #where_clause {
                #(#operations)*
                #(#reads)*
            }
        }
    }

    fn client_method(
        &self,
        signature: &Signature,
        callee: &TokenStream,
        passing: &[Passing],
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
        let private = &self.private;
        let [writer, reader] = ["writer", "reader"].map(local);
        let mut generics = signature.generics.clone();
        for param in signature.generics.type_params() {
            let ident = &param.ident;
            generics
                .make_where_clause()
                .predicates
                .push(parse_quote!(#ident: #private::Serialize));
        }
        let where_clause = &generics.where_clause;
        let inferred = |ty: &syn::Type| with_lifetime(ty, &parse_quote!('_));
        let encode = params.iter().map(|Param { ident, ty }| {
            let ty = inferred(ty);
            quote!(#private::Wire::<#ty>::NEW.put(#writer, &#ident)?;)
        });
        let check = params.iter().zip(passing).map(|(param, passing)| {
            let (ident, ty) = (&param.ident, inferred(&param.ty));
            let decoded = match passing {
                // Whether the type can lend at all is for `lend` to find out.
                Passing::Lent(lent) if signature.is_read => {
                    let lent = inferred(lent);
                    return quote!(#private::Wire::<#lent>::NEW.lend(&mut #reader)?;);
                }
                _ => inferred(&passing.decoded(private)),
            };
            let agree = self.same_variants(param).filter(|_| !signature.is_read);
            let agree = agree.unwrap_or_else(|| quote!(|_| true));
            quote!(#private::Wire::<(#decoded, #ty)>::NEW.check(&mut #reader, &#ident, #agree)?;)
        });
        let params = params.iter().map(|Param { ident, ty }| quote!(#ident: #ty));
        quote! {
            #(#cfgs)*
            #(#attrs)*
            #visibility fn #ident #generics(&self, #(#params),*) -> __Caller::Reply<#output> #where_clause {
                #private::Caller::call::<#output>(
                    &self.0,
                    #private::Callee::#callee,
                    &|#writer| { #(#encode)* ::core::result::Result::Ok(()) },
                    &|mut #reader| { #(#check)* ::core::result::Result::Ok(()) },
                )
            }
        }
    }
}
