//! Small questions about syntax, and error gathering, that both macros need.

use proc_macro2::{Ident, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::meta::ParseNestedMeta;
use syn::visit::{self, Visit};
use syn::{AttrStyle, Attribute, Error, Generics, Type, TypePath};

/// The path of the `pronto` crate, under whatever name the user's manifest gives it.
pub fn pronto_path() -> TokenStream {
    // Pronto's own examples and doctests link it as `pronto`, and the library names itself so.
    let name = crate::manifest::dependency_name();
    let name = Ident::new(name.as_deref().unwrap_or("pronto"), Span::call_site());
    quote!(::#name)
}

/// A local variable that the user's code cannot name.
pub fn local(name: &str) -> Ident {
    Ident::new(&format!("__{name}"), Span::mixed_site())
}

/// Gathers errors, so that one build shows them all.
#[derive(Default)]
pub struct Errors(Vec<Error>);

impl Errors {
    pub fn push(&mut self, at: impl ToTokens, message: impl std::fmt::Display) {
        self.0.push(Error::new_spanned(at, message));
    }

    pub fn keep<T>(&mut self, result: syn::Result<T>) -> Option<T> {
        result.map_err(|error| self.0.push(error)).ok()
    }
}

impl ToTokens for Errors {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        tokens.extend(self.0.iter().map(Error::to_compile_error));
    }
}

/// Stores an option of an attribute, which may be given only once.
pub fn set_once<T>(slot: &mut Option<T>, value: T, option: &ParseNestedMeta) -> syn::Result<()> {
    match slot.replace(value) {
        None => Ok(()),
        Some(_) => Err(Error::new_spanned(
            &option.path,
            "this option is given twice",
        )),
    }
}

/// Those of `attrs` with one of these names, as they would stand in front of an item.
pub fn outer_attributes(attrs: &[Attribute], names: &[&str]) -> Vec<Attribute> {
    let is_wanted = |attr: &&Attribute| names.iter().any(|name| attr.path().is_ident(name));
    let outer = |attr: &Attribute| Attribute {
        style: AttrStyle::Outer,
        ..attr.clone()
    };
    attrs.iter().filter(is_wanted).map(outer).collect()
}

/// Every identifier in `tokens`, at any depth.
pub fn identifiers(tokens: impl ToTokens) -> Vec<Ident> {
    let inside = |token| match token {
        TokenTree::Ident(ident) => vec![ident],
        TokenTree::Group(group) => identifiers(group.stream()),
        TokenTree::Punct(_) | TokenTree::Literal(_) => Vec::new(),
    };
    tokens
        .into_token_stream()
        .into_iter()
        .flat_map(inside)
        .collect()
}

/// Whether `tokens` names a type or const parameter of `generics`.
pub fn mentions_parameter(tokens: impl ToTokens, generics: &Generics) -> bool {
    let used = identifiers(tokens);
    let types = generics.type_params().map(|param| &param.ident);
    let consts = generics.const_params().map(|param| &param.ident);
    types.chain(consts).any(|param| used.contains(param))
}

/// The type parameters, and their associated types, that appear in `ty`.
///
/// Bounds go on these rather than on whole types, since a bound on a recursive type never resolves.
pub fn parameters_in<'a>(ty: &'a Type, generics: &Generics) -> Vec<&'a TypePath> {
    struct Finder<'a, 'g>(&'g Generics, Vec<&'a TypePath>);

    impl<'a> Visit<'a> for Finder<'a, '_> {
        fn visit_type_path(&mut self, ty: &'a TypePath) {
            let is_parameter = match &ty.qself {
                Some(qself) => mentions_parameter(&qself.ty, self.0),
                None => self
                    .0
                    .type_params()
                    .any(|param| param.ident == ty.path.segments[0].ident),
            };
            if is_parameter {
                self.1.push(ty);
            } else {
                visit::visit_type_path(self, ty);
            }
        }
    }

    let mut finder = Finder(generics, Vec::new());
    finder.visit_type(ty);
    finder.1
}

/// Looks through parentheses and the invisible groups that `macro_rules!` leaves.
pub fn peel(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => peel(&group.elem),
        Type::Paren(paren) => peel(&paren.elem),
        _ => ty,
    }
}

/// The last segment of a type's path, such as `Option<T>` of `std::option::Option<T>`.
pub fn last_segment(ty: &Type) -> Option<&syn::PathSegment> {
    match peel(ty) {
        Type::Path(TypePath { qself: None, path }) => path.segments.last(),
        _ => None,
    }
}
