//! How an argument travels through the log: the type it is decoded as, and how the decoded value
//! is passed to a method that expects a borrow.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, GenericArgument, PathArguments, Type, parse_quote};

use super::types::{find, is_named};
use crate::syntax::{last_segment, local, peel};

pub enum Passing {
    /// Decoded as the type itself. A `&str` or `&[u8]` in it points into the entry.
    Direct(Type),
    /// `&T`, decoded as the owned form of `T`.
    Lent(Type),
    /// A reference to a value that is built for the call, as in `&[&T]`. Only at the top.
    Temporary(Box<Passing>),
    Option(Box<Passing>),
    Vec(Box<Passing>),
    Array(Box<Passing>, syn::Expr),
    Tuple(Vec<Passing>),
}

/// Whether serde can decode the type as it stands: its only references are to text and bytes.
fn is_direct(ty: &Type) -> bool {
    let other_reference = |ty: &Type| {
        let Type::Reference(reference) = ty else {
            return None;
        };
        let bytes =
            matches!(peel(&reference.elem), Type::Slice(slice) if is_named(&slice.elem, "u8"));
        (!bytes && !is_named(&reference.elem, "str")).then_some(())
    };
    find(ty, other_reference).is_none()
}

/// The `T` of `container<T>`.
fn element_of<'a>(ty: &'a Type, container: &str) -> Option<&'a Type> {
    let segment = last_segment(ty).filter(|segment| segment.ident == container)?;
    match &segment.arguments {
        PathArguments::AngleBracketed(list) => match list.args.first()? {
            GenericArgument::Type(element) => Some(element),
            _ => None,
        },
        _ => None,
    }
}

impl Passing {
    pub fn of(ty: &Type) -> syn::Result<Self> {
        match peel(ty) {
            Type::Reference(reference) if !is_direct(&reference.elem) => {
                let value = match peel(&reference.elem) {
                    Type::Slice(slice) => Self::Vec(Box::new(Self::nested(&slice.elem)?)),
                    other => Self::nested(other)?,
                };
                Ok(Self::Temporary(Box::new(value)))
            }
            _ => Self::nested(ty),
        }
    }

    fn nested(ty: &Type) -> syn::Result<Self> {
        let boxed = |ty| Self::nested(ty).map(Box::new);
        if is_direct(ty) {
            return Ok(Self::Direct(ty.clone()));
        }
        if let Some(element) = element_of(ty, "Option") {
            return boxed(element).map(Self::Option);
        }
        if let Some(element) = element_of(ty, "Vec") {
            return boxed(element).map(Self::Vec);
        }
        match peel(ty) {
            Type::Reference(reference) if is_direct(&reference.elem) => {
                Ok(Self::Lent((*reference.elem).clone()))
            }
            Type::Array(array) => Ok(Self::Array(boxed(&array.elem)?, array.len.clone())),
            Type::Tuple(tuple) => tuple
                .elems
                .iter()
                .map(Self::nested)
                .collect::<Result<_, _>>()
                .map(Self::Tuple),
            _ => Err(Error::new_spanned(
                ty,
                "the references in this type cannot be rebuilt from the log: make what it holds owned",
            )),
        }
    }

    /// Whether passing it may clone a part, which its type need not allow.
    pub fn clones(&self) -> bool {
        match self {
            Self::Direct(_) | Self::Lent(_) => false,
            Self::Temporary(inner)
            | Self::Option(inner)
            | Self::Vec(inner)
            | Self::Array(inner, _) => inner.clones(),
            Self::Tuple(members) => members
                .iter()
                .any(|member| matches!(member, Self::Direct(_)) || member.clones()),
        }
    }

    /// The type that the argument is decoded as.
    pub fn decoded(&self, private: &TokenStream) -> Type {
        match self {
            Self::Direct(ty) => ty.clone(),
            Self::Lent(ty) => parse_quote!(<#ty as #private::Lend>::Owned),
            Self::Temporary(value) => value.decoded(private),
            Self::Option(element) => {
                let element = element.decoded(private);
                parse_quote!(::core::option::Option<#element>)
            }
            Self::Vec(element) => {
                let element = element.decoded(private);
                parse_quote!(::std::vec::Vec<#element>)
            }
            Self::Array(element, length) => {
                let element = element.decoded(private);
                parse_quote!([#element; #length])
            }
            Self::Tuple(members) => {
                let members = members.iter().map(|member| member.decoded(private));
                parse_quote!((#(#members,)*))
            }
        }
    }

    /// The argument for the method, given the variable that holds the decoded value.
    pub fn pass(&self, decoded: &syn::Ident) -> TokenStream {
        match self {
            Self::Direct(_) => quote!(#decoded),
            _ => self.view(&quote!((&#decoded))),
        }
    }

    /// Builds the parameter's type from a reference to the decoded value.
    fn view(&self, reference: &TokenStream) -> TokenStream {
        let item = local("item");
        let each = |element: &Self| {
            let view = element.view(&quote!(#item));
            quote!(|#item| #view)
        };
        match self {
            // An owned member of a tuple that also holds a reference.
            Self::Direct(_) => quote!(::core::clone::Clone::clone(#reference)),
            Self::Lent(ty) => {
                let ty = super::types::with_lifetime(ty, &parse_quote!('_));
                quote!(::core::borrow::Borrow::<#ty>::borrow(#reference))
            }
            Self::Temporary(value) => {
                let value = value.view(reference);
                quote!(&#value)
            }
            Self::Option(element) => {
                let each = each(element);
                quote!(#reference.as_ref().map(#each))
            }
            Self::Vec(element) => {
                let each = each(element);
                quote!(#reference.iter().map(#each).collect::<::std::vec::Vec<_>>())
            }
            Self::Array(element, _) => {
                let each = each(element);
                quote!(#reference.each_ref().map(#each))
            }
            Self::Tuple(members) => {
                let views = members.iter().enumerate().map(|(position, member)| {
                    let position = syn::Index::from(position);
                    member.view(&quote!((&#reference.#position)))
                });
                quote!((#(#views,)*))
            }
        }
    }
}
