//! Items that exist only so that a common mistake gets an error that says what to do.
//!
//! Each is an impl with a bound that never holds, on a trait that carries the message. The compiler
//! knows that it never holds, so it cannot overlap with an impl that the user writes.

use proc_macro2::TokenStream;
use quote::quote;
use syn::parse_quote;

use super::Generator;
use crate::object::block::Block;
use crate::object::{Absence, Absent};

impl Generator<'_> {
    pub(super) fn mistakes(&self) -> TokenStream {
        let absent = self.object.absent.iter().map(|it| self.absent(it));
        let as_data = matches!(self.object.block, Block::Main(_)).then(|| self.handle_as_data());
        quote!(#(#absent)* #as_data)
    }

    /// Explains a call on the handle of a method that it does not have.
    fn absent(&self, absent: &Absent) -> TokenStream {
        let Absent {
            cfgs,
            visibility,
            ident,
            reason,
        } = absent;
        let hint = match reason {
            Absence::Skipped => quote!(RemoveOpSkip),
            Absence::NeedsGuard => quote!(CallItOnAReadGuard),
            Absence::Helper => quote!(MakeItAnOperation),
        };
        let (pronto, mut generics) = (&self.pronto, self.object.generics.clone());
        // With `for<..>`, a bound that is false is no error until it is needed.
        let never = parse_quote!(for<'__any> Self: #pronto::__hints::#hint);
        generics.make_where_clause().predicates.push(never);
        let (impl_generics, _, where_clause) = generics.split_for_impl();
        let handle = self.handle();
        quote! {
            #(#cfgs)*
            #[doc(hidden)]
            #[allow(non_snake_case)]
            impl #impl_generics #handle #where_clause {
                #visibility fn #ident(&self) {}
            }
        }
    }

    /// Explains a handle that is used as a field or an argument.
    fn handle_as_data(&self) -> TokenStream {
        let (pronto, private, wrapper) = (&self.pronto, &self.private, &self.object.wrapper);
        let handle = quote!(#wrapper<__T> where (): #pronto::__hints::Stores<Self>);
        let result = quote!(::core::result::Result);
        quote! {
            #[doc(hidden)]
            impl<__T: 'static> #private::Persistent for #handle {}

            #[doc(hidden)]
            impl<__T> #private::Serialize for #handle {
                fn serialize<__S: #private::Serializer>(&self, _: __S) -> #result<__S::Ok, __S::Error> {
                    ::core::unreachable!()
                }
            }

            #[doc(hidden)]
            impl<'__de, __T> #private::Deserialize<'__de> for #handle {
                fn deserialize<__D: #private::Deserializer<'__de>>(_: __D) -> #result<Self, __D::Error> {
                    ::core::unreachable!()
                }
            }
        }
    }
}
