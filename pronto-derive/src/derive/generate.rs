//! Writes `impl Persistent` for a derived type.
//!
//! The shape it builds is a promise that the runtime's unsafe code relies on. It holds because every
//! field is a part that `restore` visits, a foreign field that turns images off, or a skipped field
//! that `restore` overwrites, and because the patterns name every field with its exact type.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{GenericParam, Generics, Member, WherePredicate, parse_quote};

use super::{Alias, Field, Form, Maker, Reset, Role, State, Variant, reading};
use crate::syntax::{local, mentions_parameter, parameters_in, pronto_path};

pub(super) fn implementation(state: &State) -> TokenStream {
    let pronto = pronto_path();
    let private = quote!(#pronto::__private);
    let ident = &state.input.ident;
    let generics = bounded_generics(state, &private);
    let (impl_generics, type_generics, where_clause) = generics.split_for_impl();
    let (name, version) = (&state.stored_name, state.version);
    let arguments = generics.params.iter().map(|param| argument(state, param));
    let parts = state
        .variants
        .iter()
        .map(|variant| variant_shape(state, variant, &private));
    let by_hand = reading::by_hand(state, &private);
    let (inspector, restorer, upgrader) =
        (local("inspector"), local("restorer"), local("upgrader"));
    let inspect = match_self(state, |number, variant| {
        inspect(state, number, variant, &private)
    });
    let restore = match_self(state, |_, variant| restore(state, variant, &private));
    let follows = state
        .from
        .as_ref()
        .map(|old| quote_spanned!(old.span()=> .follows::<#old>()));
    let counts = state
        .from
        .as_ref()
        .map(|_| quote!(if #inspector.counts::<Self>() { return; }));
    let form = match state.form {
        Form::Buffered => Some(quote!(.buffered())),
        Form::Newtype | Form::Transparent => Some(quote!(.wrapper())),
        Form::Plain | Form::Converted | Form::Collection => None,
    };
    let aliases = state.aliases.iter().map(
        |Alias {
             owner,
             name,
             former,
         }| quote!(.alias(#owner, #name, #former)),
    );
    let upgrade = state.from.iter().map(|old| {
        quote! {
            fn upgrade<__U: #private::Upgrader>(#upgrader: &mut __U) {
                use #private::Unrooted as _;
                #private::RootStep::<#old, Self>::NEW.offer(#upgrader);
            }
        }
    });
    quote! {
        #[automatically_derived]
        #[allow(deprecated)]
        impl #impl_generics #private::Persistent for #ident #type_generics #where_clause {
            fn shape() -> #private::Shape<Self> {
                unsafe { #private::Shape::new(#name) }.version(#version) #follows #form #by_hand #(#arguments)* #(#parts)* #(#aliases)*
            }

            fn inspect(&self, #inspector: &mut #private::Inspector<'_>) {
                #counts
                #inspect
            }

            fn restore(&mut self, #restorer: &#private::Restorer) {
                #restore
            }

            #(#upgrade)*
        }
    }
}

impl State<'_> {
    pub(super) fn fields(&self) -> impl Iterator<Item = &Field<'_>> {
        self.variants.iter().flat_map(|variant| &variant.fields)
    }

    /// The parameters and associated types that must be `Persistent`.
    fn stored_parameters(&self) -> impl Iterator<Item = &syn::TypePath> {
        let parts = self
            .fields()
            .filter(|field| matches!(field.role, Role::Part));
        parts.flat_map(|field| parameters_in(field.ty, &self.input.generics))
    }

    /// How messages name the struct or variant.
    fn owner(&self, variant: &Variant) -> String {
        let ident = self.input.ident.unraw();
        match variant.ident {
            Some(variant) => format!("{ident}::{}", variant.unraw()),
            None => ident.to_string(),
        }
    }
}

impl Field<'_> {
    fn name(&self) -> String {
        match &self.member {
            Member::Named(ident) => ident.unraw().to_string(),
            Member::Unnamed(index) => index.index.to_string(),
        }
    }

    fn binding(&self) -> Ident {
        local(&format!("field_{}", self.name()))
    }
}

impl ToTokens for Maker {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        tokens.extend(match self {
            Self::DefaultTrait => quote!(::core::default::Default::default()),
            Self::Function(path) => quote!(#path()),
        });
    }
}

fn bounded_generics(state: &State, private: &TokenStream) -> Generics {
    let original = &state.input.generics;
    let mut bounds: Vec<WherePredicate> = state.bounds.clone();
    bounds.extend(
        state
            .stored_parameters()
            .map(|ty| parse_quote!(#ty: #private::Persistent)),
    );
    for param in original.type_params().map(|param| &param.ident) {
        bounds.push(parse_quote!(#param: 'static));
        if state.from.is_some() {
            // Both versions are decoded and may be roots, and `Self: Root` here would be circular.
            bounds.push(parse_quote! {
                #param: #private::Serialize + #private::DeserializeOwned + ::core::marker::Send + ::core::marker::Sync
            });
        }
    }
    let needs_own_default =
        matches!(state.default, Some(Maker::DefaultTrait)) && !original.params.is_empty();
    for Field { ty, role, .. } in state.fields() {
        match role {
            Role::Skipped(Reset::Field(Maker::DefaultTrait))
                if mentions_parameter(ty, original) =>
            {
                bounds.push(parse_quote!(#ty: ::core::default::Default));
            }
            Role::Skipped(Reset::Container) if needs_own_default => {
                bounds.push(parse_quote!(Self: ::core::default::Default));
            }
            _ => {}
        }
    }
    let mut generics = original.clone();
    generics.make_where_clause().predicates.extend(bounds);
    generics
}

/// Adds a generic argument to the stored name. One that need not be `Persistent` has no name.
fn argument(state: &State, param: &GenericParam) -> TokenStream {
    match param {
        GenericParam::Type(syn::TypeParam { ident, .. })
            if state
                .stored_parameters()
                .any(|ty| ty.qself.is_none() && ty.path.is_ident(ident)) =>
        {
            quote!(.argument::<#ident>())
        }
        GenericParam::Const(syn::ConstParam { ident, .. }) => quote!(.literal_argument(#ident)),
        _ => quote!(.literal_argument("_")),
    }
}

fn variant_shape(state: &State, variant: &Variant, private: &TokenStream) -> TokenStream {
    let owner = state.owner(variant);
    let fields = variant.fields.iter().map(|field| {
        let (name, ty) = (field.name(), field.ty);
        let by_hand = field.by_hand.then(|| quote!(.read_by_hand()));
        let flattened = field.flattened.then(|| quote!(.flattened()));
        match field.role {
            Role::Part => quote!(.field(#owner, #name, <#ty as #private::Persistent>::shape) #by_hand #flattened),
            Role::Foreign => quote!(.field(#owner, #name, <#private::Unseen<#ty> as #private::Persistent>::shape)),
            Role::Skipped(_) if field.transient => quote!(.has_skipped_fields()),
            Role::Skipped(_) => quote!(.skipped_field::<#ty>(#owner, #name)),
        }
    });
    let (serde_name, dropped) = (&variant.serde_name, &variant.dropped);
    let untagged = variant.untagged.then(|| quote!(.has_untagged_variants()));
    quote!(#(#fields)* #(.dropped_field(#serde_name, #dropped))* #untagged)
}

/// A `match self` that binds every field, with one body for each variant.
fn match_self(state: &State, body: impl Fn(u64, &Variant) -> TokenStream) -> TokenStream {
    if state.variants.is_empty() {
        return quote!(match *self {});
    }
    let arms = (0..).zip(&state.variants).map(|(number, variant)| {
        let ident = variant.ident.iter();
        let members = variant.fields.iter().map(|field| &field.member);
        let bindings = variant.fields.iter().map(Field::binding);
        let body = body(number, variant);
        quote!(Self #(::#ident)* { #(#members: #bindings),* } => { #body })
    });
    quote!(match self { #(#arms)* })
}

fn inspect(state: &State, number: u64, variant: &Variant, private: &TokenStream) -> TokenStream {
    let inspector = local("inspector");
    let owner = state.owner(variant);
    let mut body = TokenStream::new();
    if variant.untagged {
        let name = &state.stored_name;
        body.extend(quote!(#inspector.untagged(#name, #number);));
    }
    for field in &variant.fields {
        let (name, binding, ty, by_hand) = (field.name(), field.binding(), field.ty, field.by_hand);
        let (value, ty) = match field.role {
            Role::Part => (quote!(#binding), quote!(#ty)),
            Role::Foreign => (
                quote!(&#private::Unseen::NEW),
                quote!(#private::Unseen<#ty>),
            ),
            Role::Skipped(_) => continue,
        };
        body.extend(quote!(#inspector.field::<Self, _>(#owner, #name, #by_hand, #value, <#ty as #private::Persistent>::inspect);));
    }
    body
}

fn restore(state: &State, variant: &Variant, private: &TokenStream) -> TokenStream {
    let restorer = local("restorer");
    let defaults = local("defaults");
    let mut body = TokenStream::new();
    if variant
        .fields
        .iter()
        .any(|field| matches!(field.role, Role::Skipped(Reset::Container)))
    {
        let maker = &state.default;
        body.extend(quote!(let #defaults: Self = #maker;));
    }
    for field in &variant.fields {
        let (binding, member, ty) = (field.binding(), &field.member, field.ty);
        let fresh = match &field.role {
            Role::Part => {
                let by_hand = field.by_hand;
                body.extend(
                    quote!(#restorer.field::<Self, _>(#by_hand, #binding, <#ty as #private::Persistent>::restore);),
                );
                continue;
            }
            Role::Foreign => continue,
            Role::Skipped(Reset::Field(maker)) => quote!(#maker),
            Role::Skipped(Reset::Container) => quote!(#defaults.#member),
        };
        let reset = quote!(#restorer.reset::<#ty>(#binding, #fresh););
        body.extend(match field.transient {
            true => reset,
            false => quote!(if #restorer.resets_fields_of::<Self>() { #reset }),
        });
    }
    body
}
