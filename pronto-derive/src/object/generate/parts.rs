//! What joins the blocks of one type. A part implements its own share of `Root` and `Remote`, and the
//! main block's tables and dispatchers take those in.

use proc_macro2::{Ident, Literal, TokenStream};
use quote::{quote, quote_spanned};
use syn::{Generics, parse_quote};

use super::{Generator, blame};
use crate::object::Object;
use crate::object::block::{Block, Part};
use crate::syntax::local;

/// The rows that each part of a generic type may have, on average. The length of an array cannot
/// depend on a type parameter, and only through those can the main block reach a part.
const ROOM: usize = 128;

/// One of the two numberings of methods, with the trait that holds it.
#[derive(Clone, Copy)]
pub(super) enum Table {
    Operations,
    Reads,
}

impl Generator<'_> {
    /// The parts that this block lists.
    pub(super) fn parts(&self) -> &[Part] {
        match &self.object.block {
            Block::Main(parts) => parts,
            Block::Part(..) => &[],
        }
    }

    fn main_trait(&self, table: Table) -> TokenStream {
        let private = &self.private;
        match table {
            Table::Operations => quote!(#private::Root),
            Table::Reads => quote!(#private::Remote),
        }
    }

    fn part_trait(&self, table: Table, part: &Part) -> TokenStream {
        let (private, id) = (&self.private, Literal::u64_unsuffixed(part.id()));
        match table {
            Table::Operations => quote!(#private::Part<#id>),
            Table::Reads => quote!(#private::RemotePart<#id>),
        }
    }

    /// The trait that this block implements.
    pub(super) fn own_trait(&self, table: Table) -> TokenStream {
        match &self.object.block {
            Block::Main(_) => self.main_trait(table),
            Block::Part(part, _) => self.part_trait(table, part),
        }
    }

    /// The state's type, spelled so that an error about it points at the part's name.
    fn state_at(&self, part: &Part) -> TokenStream {
        let tokens = quote::ToTokens::to_token_stream(&self.object.state).into_iter();
        let moved = tokens.map(|mut token| {
            token.set_span(token.span().located_at(part.name.span()));
            token
        });
        moved.collect()
    }

    /// The type for this block's impls of its traits.
    pub(super) fn own_state(&self) -> TokenStream {
        match &self.object.block {
            Block::Main(_) => quote::ToTokens::to_token_stream(&self.object.state),
            Block::Part(part, _) => self.state_at(part),
        }
    }

    /// `<State as Part<..>>`, for a listed part.
    pub(super) fn as_part(&self, table: Table, part: &Part) -> TokenStream {
        let (state, share) = (self.state_at(part), self.part_trait(table, part));
        quote!(<#state as #share>)
    }

    /// Has a generic main block ask of its parameters all that its parts do.
    pub(super) fn needing_parts(&self, table: Table, mut generics: Generics) -> Generics {
        let state = &self.object.state;
        for part in self.parts().iter().filter(|_| self.is_generic()) {
            let share = self.part_trait(table, part);
            let predicates = &mut generics.make_where_clause().predicates;
            predicates.push(parse_quote!(#state: #share));
        }
        generics
    }

    /// Has the methods of a generic part ask of its parameters all that the main block does.
    pub(super) fn needing_main(&self, table: Table, mut generics: Generics) -> Generics {
        if matches!(self.object.block, Block::Part(..)) && self.is_generic() {
            let (state, main) = (&self.object.state, self.main_trait(table));
            let predicates = &mut generics.make_where_clause().predicates;
            predicates.push(parse_quote!(#state: #main));
        }
        generics
    }

    fn is_generic(&self) -> bool {
        !self.object.generics.params.is_empty()
    }

    /// The number of the first method of the block at `position`.
    pub(super) fn start(&self, table: Table, position: impl quote::ToTokens) -> TokenStream {
        let (state, main) = (&self.object.state, self.main_trait(table));
        match table {
            Table::Operations => quote!(const { <#state as #main>::STARTS[#position] }),
            Table::Reads => quote!(const { <#state as #main>::READ_STARTS[#position] }),
        }
    }

    /// Turns a method's number in this block into its number in the type.
    pub(super) fn absolute(&self, table: Table, number: TokenStream) -> TokenStream {
        let Block::Part(part, _) = &self.object.block else {
            return number;
        };
        let (private, state) = (&self.private, self.state_at(part));
        let id = Literal::u64_unsuffixed(part.id());
        let start = self.start(table, quote!(<#state as #private::Listed<#id>>::POSITION));
        quote!(const { #number + #start })
    }

    /// The constants that hold a table, given this block's own `rows`.
    pub(super) fn table(&self, table: Table, rows: &TokenStream) -> TokenStream {
        let private = &self.private;
        let (row, name, starts) = match table {
            Table::Operations => (quote!(#private::Method), quote!(METHODS), quote!(STARTS)),
            Table::Reads => (quote!(#private::Query), quote!(READS), quote!(READ_STARTS)),
        };
        if self.parts().is_empty() {
            return quote!(const #name: &'static [#row] = &[#rows];);
        }
        let parts = self.parts().iter().map(|part| self.as_part(table, part));
        let mut tables = vec![quote!(__OWN)];
        tables.extend(parts.map(|part| quote!(#part::#name)));
        let count = |tables: &[TokenStream]| quote!(#private::count_rows::<#row>(&[#(#tables),*]));
        let each_start = (0..tables.len()).map(|position| count(&tables[..position]));
        let (total, spare) = (count(&tables), ROOM * self.parts().len());
        let room = match self.is_generic() {
            true => quote!(__OWN.len() + #spare),
            false => total.clone(),
        };
        let own = quote!(const __OWN: &[#row] = &[#rows];);
        quote! {
            const #name: &'static [#row] = {
                #own
                let rows: &'static [#row] = &const { #private::join_rows::<#row, { #room }>(&[#(#tables),*]) };
                rows.split_at(#total).0
            };

            const #starts: &'static [::core::primitive::u16] = {
                #own
                &[#(#each_start as ::core::primitive::u16),*]
            };
        }
    }

    /// Arms of a `match ()` that hand a method to its part. `call` is given the part's impl of the
    /// trait of `share`, and the method's number there.
    pub(super) fn part_arms(
        &self,
        (numbers, share): (Table, Table),
        call: impl Fn(TokenStream, TokenStream) -> TokenStream,
    ) -> TokenStream {
        let method = local("method");
        let arms = self.parts().iter().enumerate().rev().map(|(at, part)| {
            let start = self.start(numbers, at + 1);
            let call = call(self.as_part(share, part), quote!(#method - #start));
            quote!(_ if #method >= #start => #call,)
        });
        arms.collect()
    }

    /// The items that tie this block to the others.
    pub(super) fn ties(&self) -> TokenStream {
        match &self.object.block {
            Block::Main(parts) if parts.is_empty() => self.only_main_block(),
            Block::Main(parts) => {
                let (only, claims) = (self.only_main_block(), self.claims());
                let listed = (1..).zip(parts).map(|(at, part)| self.listed(at, part));
                quote!(#only #claims #(#listed)*)
            }
            Block::Part(..) => self.claims(),
        }
    }

    /// Lists a part. One that a `cfg` removes is replaced by an empty one.
    fn listed(&self, position: usize, part: &Part) -> TokenStream {
        let (private, object) = (&self.private, self.object);
        let (impl_generics, _, where_clause) = object.generics.split_for_impl();
        let (state, id) = (&object.state, Literal::u64_unsuffixed(part.id()));
        let conditions = &part.conditions;
        let stand_in = (!conditions.is_empty()).then(|| {
            let empty = super::items(&Object {
                state: state.clone(),
                generics: object.generics.clone(),
                alias: object.alias.clone(),
                wrapper: object.wrapper.clone(),
                block: Block::Part(part.clone(), object.alias.clone().into()),
                operations: Vec::new(),
                reads: Vec::new(),
                absent: Vec::new(),
                functions: Vec::new(),
            });
            quote!(#[cfg(not(all(#(#conditions),*)))] #empty)
        });
        quote! {
            impl #impl_generics #private::Listed<#id> for #state #where_clause {
                const POSITION: ::core::primitive::usize = #position;
            }
            #stand_in
        }
    }

    /// A constant for each thing that only one method of the type may be. The compiler reports a
    /// second one at both methods, whichever blocks they are in.
    fn claims(&self) -> TokenStream {
        let (impl_generics, _, where_clause) = self.object.generics.split_for_impl();
        let spell = |letter: char| match letter.is_ascii_alphanumeric() || letter == '_' {
            true => letter.to_string(),
            false => format!("_u{:x}_", u32::from(letter)),
        };
        let claims = self.object.operations.iter().flat_map(|operation| {
            let (cfgs, name) = (&operation.signature.cfgs, &operation.logged_name);
            let spelled: String = name.value().chars().map(spell).collect();
            let logged = (format!("the_operation_logged_as_{spelled}"), name.span());
            let handler = operation.on_restart.as_ref();
            let handler = handler.map(|it| ("the_restart_handler".to_owned(), blame(it)));
            [logged].into_iter().chain(handler).map(move |(name, at)| {
                let name = Ident::new(&name, at);
                quote_spanned!(at=> #(#cfgs)* #[doc(hidden)] const #name: () = ();)
            })
        });
        let state = &self.object.state;
        quote! {
            #[allow(non_upper_case_globals)]
            impl #impl_generics #state #where_clause { #(#claims)* }
        }
    }

    /// Says what to write if another block of the type is a main one too.
    fn only_main_block(&self) -> TokenStream {
        let (private, state, blocks) = (&self.private, &self.object.state, local("blocks"));
        let (impl_generics, _, where_clause) = self.generics.split_for_impl();
        let check = quote_spanned!(blame(state)=> check);
        quote! {
            enum __Block {}

            impl #impl_generics #private::MainBlock<__Block> for #state #where_clause {}

            fn __only_main_block #impl_generics() #where_clause {
                let #blocks = #private::MainBlocks::<#state, _>::NEW;
                #blocks.#check();
                let _: #private::MainBlocks<#state, __Block> = #blocks;
            }
        }
    }

    /// What lets clients nest: the outer one derefs to a part's, and sends its calls through it.
    pub(super) fn nesting(&self, client: &Ident) -> TokenStream {
        let private = &self.private;
        let deref = quote! {
            impl<__T, __C> ::core::ops::Deref for #client<__T, __C> {
                type Target = __C;

                fn deref(&self) -> &__C {
                    &self.0
                }
            }
        };
        let outcome = quote!(::core::result::Result<(), #private::codec::Error>);
        match &self.object.block {
            Block::Main(parts) if parts.is_empty() => TokenStream::new(),
            Block::Main(_) => deref,
            Block::Part(..) => quote! {
                #deref

                impl<__T, __C: #private::Caller> #private::Caller for #client<__T, __C> {
                    type Reply<__R> = __C::Reply<__R>;

                    fn call<__R>(
                        &self,
                        __callee: #private::Callee,
                        __encode: &dyn ::core::ops::Fn(&mut #private::codec::ArgsWriter<'_>) -> #outcome,
                        __check: &dyn ::core::ops::Fn(#private::codec::ArgsReader<'_>) -> #outcome,
                    ) -> Self::Reply<__R> {
                        #private::Caller::call(&self.0, __callee, __encode, __check)
                    }
                }
            },
        }
    }
}
