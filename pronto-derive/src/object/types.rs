//! Searches and rewrites of the types in a signature.

use proc_macro2::{Group, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::visit::{self, Visit};
use syn::visit_mut::{self, VisitMut};
use syn::{Lifetime, Type, TypeReference};

use crate::syntax::peel;

/// Whether the type is the single word `name`.
pub fn is_named(ty: &Type, name: &str) -> bool {
    matches!(peel(ty), Type::Path(ty) if ty.qself.is_none() && ty.path.is_ident(name))
}

/// Whether the type is `Copy` by its spelling alone, so that an argument can be passed twice.
pub fn is_reusable(ty: &Type) -> bool {
    const PRIMITIVES: [&str; 16] = [
        "bool", "char", "f32", "f64", "i8", "i16", "i32", "i64", "i128", "isize", "u8", "u16",
        "u32", "u64", "u128", "usize",
    ];
    match peel(ty) {
        Type::Reference(reference) => reference.mutability.is_none(),
        Type::Array(array) => is_reusable(&array.elem),
        Type::Tuple(tuple) => tuple.elems.iter().all(is_reusable),
        other => PRIMITIVES.iter().any(|name| is_named(other, name)),
    }
}

/// Spells out `Self`, which means something else on the handle.
pub fn without_self(tokens: impl ToTokens, state: &Type) -> TokenStream {
    let mut tokens = tokens.into_token_stream().into_iter().peekable();
    let mut output = TokenStream::new();
    while let Some(token) = tokens.next() {
        output.extend(match token {
            TokenTree::Ident(ident) if ident == "Self" => match tokens.peek() {
                Some(TokenTree::Punct(next))
                    if next.as_char() == ':' && next.spacing() == proc_macro2::Spacing::Joint =>
                {
                    quote!(<#state>)
                }
                _ => quote!(#state),
            },
            TokenTree::Group(group) => {
                let mut rewritten =
                    Group::new(group.delimiter(), without_self(group.stream(), state));
                rewritten.set_span(group.span());
                rewritten.into_token_stream()
            }
            other => other.into_token_stream(),
        });
    }
    output
}

/// The outermost part of `ty` for which `check` has an answer.
pub fn find<T>(ty: &Type, check: impl Fn(&Type) -> Option<T>) -> Option<T> {
    struct Finder<F, T>(F, Option<T>);

    impl<F: Fn(&Type) -> Option<T>, T> Visit<'_> for Finder<F, T> {
        fn visit_type(&mut self, ty: &Type) {
            self.1 = self.1.take().or_else(|| (self.0)(ty));
            // The references in a function pointer's signature borrow nothing.
            if !matches!(ty, Type::BareFn(_)) {
                visit::visit_type(self, ty);
            }
        }

        fn visit_parenthesized_generic_arguments(
            &mut self,
            _: &syn::ParenthesizedGenericArguments,
        ) {
        }
    }

    let mut finder = Finder(check, None);
    finder.visit_type(ty);
    finder.1
}

pub fn is_static(lifetime: Option<&Lifetime>) -> bool {
    lifetime.is_some_and(|lifetime| lifetime.ident == "static")
}

/// Whether the segment has a lifetime other than `'static`, or is known to hide one, as `Cow<str>` does.
fn segment_borrows(segment: &syn::PathSegment) -> bool {
    let syn::PathArguments::AngleBracketed(list) = &segment.arguments else {
        return false;
    };
    let lifetimes: Vec<_> = list
        .args
        .iter()
        .filter_map(|argument| match argument {
            syn::GenericArgument::Lifetime(lifetime) => Some(lifetime),
            _ => None,
        })
        .collect();
    let hides_one = ["Cow", "Iter", "IterMut", "Keys", "Values"]
        .iter()
        .any(|name| segment.ident == name);
    lifetimes.is_empty() && hides_one
        || lifetimes
            .into_iter()
            .any(|lifetime| !is_static(Some(lifetime)))
}

/// The part of a return type that may borrow from the state.
pub fn borrowed_part(ty: &Type) -> Option<TokenStream> {
    let borrows = |lifetime: &Lifetime| !is_static(Some(lifetime));
    find(ty, |ty| {
        let found = match ty {
            Type::Reference(reference) => !is_static(reference.lifetime.as_ref()),
            // It captures the lifetime of `self`.
            Type::ImplTrait(_) => true,
            Type::TraitObject(object) => {
                let mut bounds = object.bounds.iter();
                bounds.any(|bound| matches!(bound, syn::TypeParamBound::Lifetime(lifetime) if borrows(lifetime)))
            }
            Type::Path(path) => path.path.segments.iter().any(segment_borrows),
            _ => false,
        };
        found.then(|| ty.to_token_stream())
    })
}

/// `ty` with `lifetime` in place of every lifetime but `'static`, elided ones included.
pub fn with_lifetime(ty: &Type, lifetime: &Lifetime) -> Type {
    struct Rewriter<'a>(&'a Lifetime);

    impl VisitMut for Rewriter<'_> {
        fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
            if !is_static(Some(lifetime)) {
                *lifetime = self.0.clone();
            }
        }

        fn visit_type_reference_mut(&mut self, reference: &mut TypeReference) {
            reference.lifetime.get_or_insert_with(|| self.0.clone());
            visit_mut::visit_type_reference_mut(self, reference);
        }
    }

    let mut ty = ty.clone();
    Rewriter(lifetime).visit_type_mut(&mut ty);
    ty
}
