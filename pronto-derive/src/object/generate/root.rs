//! `impl Root`: the table of operations and the replay dispatcher.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;

use super::parts::Table;
use super::{Generator, Operation, number};
use crate::object::functions::Function;
use crate::syntax::local;

impl Generator<'_> {
    pub(super) fn root(&self) -> TokenStream {
        let (private, state) = (&self.private, self.own_state());
        let (impl_generics, _, where_clause) = self.generics.split_for_impl();
        let (method, reader, handler) = (local("method"), local("reader"), local("handler"));
        let operations = || self.object.operations.iter().enumerate();
        let table = operations().map(|(_, operation)| self.table_row(operation));
        let handlers = operations().filter(|(_, operation)| operation.on_restart.is_some());
        let handlers = handlers.map(|(position, operation)| {
            let (cfgs, number) = (&operation.signature.cfgs, number(position));
            quote!(#(#cfgs)* let #handler = ::core::option::Option::Some(#number);)
        });
        let arms = operations().map(|(position, operation)| {
            let (cfgs, number, replay) = (
                &operation.signature.cfgs,
                number(position),
                self.replay(operation),
            );
            let outcome = self.outcome(operation);
            quote!(#(#cfgs)* _ if #method == #number => { #replay ::core::result::Result::Ok(#outcome) })
        });
        let table = self.table(Table::Operations, &quote!(#(#table),*));
        let functions = self.object.functions.iter().map(|it| self.function_row(it));
        let parts = || {
            self.parts()
                .iter()
                .map(|it| self.as_part(Table::Operations, it))
        };
        let (own_trait, each_part) = (self.own_trait(Table::Operations), parts());
        let part_handlers = (1usize..).zip(parts()).map(|(position, part)| {
            let start = self.start(Table::Operations, position);
            quote! {
                let #handler = match #part::ON_RESTART {
                    ::core::option::Option::Some(#method) => ::core::option::Option::Some(#start + #method),
                    ::core::option::Option::None => #handler,
                };
            }
        });
        let part_arms = self.part_arms(
            (Table::Operations, Table::Operations),
            |part, number| quote!(#part::replay(self, #number, #reader)),
        );
        quote! {
            #[automatically_derived]
            impl #impl_generics #own_trait for #state #where_clause {
                #table

                const FUNCTIONS: &'static [&'static [#private::Function]] =
                    &[&[#(#functions),*], #(#each_part::FUNCTIONS[0]),*];

                const ON_RESTART: ::core::option::Option<::core::primitive::u16> = {
                    let #handler = ::core::option::Option::<::core::primitive::u16>::None;
                    #(#handlers)*
                    #(#part_handlers)*
                    #handler
                };

                fn replay(
                    &mut self,
                    #method: ::core::primitive::u16,
                    mut #reader: #private::codec::ArgsReader<'_>,
                ) -> ::core::result::Result<#private::Outcome, #private::codec::Error> {
                    use #private::Undecodable as _;
                    match () {
                        #(#arms)*
                        #part_arms
                        _ => ::core::result::Result::Err(#private::unknown_method(#method)),
                    }
                }
            }
        }
    }

    fn table_row(&self, operation: &Operation) -> TokenStream {
        let Operation {
            signature,
            logged_name,
            fingerprint,
            concurrent,
            ..
        } = operation;
        let (private, cfgs) = (&self.private, &signature.cfgs);
        let params = signature
            .params
            .iter()
            .map(|param| param.ident.unraw().to_string());
        quote! {
            #(#cfgs)*
            #private::Method {
                name: #logged_name,
                fingerprint: #fingerprint,
                params: &[#(#params),*],
                concurrent: #concurrent,
            }
        }
    }

    fn function_row(&self, function: &Function) -> TokenStream {
        let Function {
            cfgs,
            name,
            logged_name,
            fingerprint,
            uses,
        } = function;
        let private = &self.private;
        let logged_name = match logged_name {
            Some(name) => quote!(::core::option::Option::Some(#name)),
            None => quote!(::core::option::Option::None),
        };
        quote! {
            #(#cfgs)*
            #private::Function {
                name: #name,
                logged_name: #logged_name,
                fingerprint: #fingerprint,
                uses: &[#(#uses),*],
            }
        }
    }

    fn replay(&self, operation: &Operation) -> TokenStream {
        let (private, reader) = (&self.private, local("reader"));
        self.decode_and_call(operation, &quote!(self), |param, decoded| {
            if self.is_deferred(operation, &param.ty) {
                quote!(#private::Decoder::<#decoded>::NEW.take(&mut #reader))
            } else {
                quote!(#reader.take::<#decoded>())
            }
        })
    }
}
