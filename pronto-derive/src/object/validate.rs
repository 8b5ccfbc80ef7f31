//! What an impl and its methods must be like for calls to be logged, each refused at its own token.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{Error, GenericParam, Ident, ItemImpl, ReturnType, Type, WherePredicate};

use super::Operation;
use super::parse::{Method, Receiver};
use super::types::{borrowed_part, find, is_static};
use crate::syntax::last_segment;

fn refuse(at: Option<impl ToTokens>, message: &str) -> syn::Result<()> {
    at.map_or(Ok(()), |at| Err(Error::new_spanned(at, message)))
}

/// Checks the impl's header, and returns the name of its type.
pub fn implementation(item: &ItemImpl) -> syn::Result<&Ident> {
    refuse(
        item.trait_.as_ref().map(|(_, path, _)| path),
        "`#[persistent]` goes on the type's own `impl`, not on a trait's: call the trait's methods from operations there",
    )?;
    refuse(
        item.generics.lifetimes().next(),
        "persistent state owns its data, so its impl cannot have a lifetime parameter",
    )?;
    let segment = last_segment(&item.self_ty);
    let unnamed = || Error::new_spanned(&item.self_ty, "expected the name of a struct or an enum");
    segment.map(|segment| &segment.ident).ok_or_else(unnamed)
}

/// Checks that the `#[op]` options suit each other and the method.
pub fn options(method: &Method) -> syn::Result<()> {
    let options = &method.options;
    let about_logging =
        options.name.is_some() || options.revision.is_some() || options.on_restart.is_some();
    refuse(
        options.skip.as_ref().filter(|_| about_logging),
        "a skipped method is not logged, so it takes no `name`, `revision` or `on_restart`",
    )?;
    refuse(
        options.name.as_ref().filter(|name| name.value().is_empty()),
        "a logged name cannot be empty",
    )?;
    if method.receiver() == Receiver::Other {
        let helper =
            options.skip.is_some() || options.allow_nondeterminism.is_some() && !about_logging;
        refuse(
            options.attribute.as_ref().filter(|_| !helper),
            "an operation takes `&mut self` or `&self`",
        )?;
    }
    let is_concurrent = method.receiver() == Receiver::Shared && options.skip.is_none();
    refuse(
        options
            .keys
            .as_ref()
            .filter(|_| !is_concurrent)
            .map(|(path, _)| path),
        "only an operation on `&self` runs beside others, so only it takes `keys`",
    )?;
    if options.on_restart.is_some() {
        let message = "the restart handler takes `&mut self` and nothing else";
        let shared = method.receiver() == Receiver::Shared;
        refuse(method.item.sig.receiver().filter(|_| shared), message)?;
        refuse(method.inputs().next(), message)?;
    }
    Ok(())
}

fn return_type(method: &Method) -> Option<&Type> {
    match &method.item.sig.output {
        ReturnType::Default => None,
        ReturnType::Type(_, ty) => Some(ty),
    }
}

fn conditional_parameter(method: &Method) -> Option<&syn::Attribute> {
    let mut attrs = method.inputs().flat_map(|input| &input.attrs);
    attrs.find(|attr| attr.path().is_ident("cfg"))
}

/// Whether a `&self` method is done with the state when it returns.
pub fn can_forward_read(method: &Method) -> bool {
    let sig = &method.item.sig;
    let owned = |ty| borrowed_part(ty).is_none() && !matches!(ty, Type::Never(_));
    // An argument tied to the lifetime of `self` could carry a borrow out.
    let named_borrow = sig.receiver().is_some_and(|receiver| {
        receiver
            .lifetime()
            .is_some_and(|lifetime| lifetime.ident != "_")
    });
    sig.asyncness.is_none()
        && sig.unsafety.is_none()
        && !named_borrow
        && conditional_parameter(method).is_none()
        && return_type(method).is_none_or(owned)
}

/// Checks that calls to the method can be logged and replayed.
pub fn operation(method: &Method) -> syn::Result<()> {
    signature(method).map_err(|error| {
        let way_out =
            format!("{error}; or mark the method `#[op(skip)]` to leave it off the handle");
        // The error's own tokens start and end where the offending ones do.
        Error::new_spanned(error.to_compile_error(), way_out)
    })
}

fn signature(method: &Method) -> syn::Result<()> {
    let sig = &method.item.sig;
    refuse(
        sig.asyncness,
        "an operation runs to its end under a lock, so it cannot be `async`: await outside and pass the result in",
    )?;
    refuse(
        sig.unsafety,
        "an operation cannot be `unsafe`, since replay calls it with no one to vouch for the call: check its conditions inside",
    )?;
    refuse(
        sig.generics
            .params
            .iter()
            .find(|param| !matches!(param, GenericParam::Lifetime(_))),
        "an operation cannot be generic, since replay must know its types: use a concrete type",
    )?;
    let mut predicates = sig
        .generics
        .where_clause
        .iter()
        .flat_map(|clause| &clause.predicates);
    refuse(
        predicates.find(|predicate| matches!(predicate, WherePredicate::Type(_))),
        "replay needs every operation to exist for every instance of the type: move this bound to the impl",
    )?;
    refuse(
        conditional_parameter(method),
        "an operation's parameters cannot be conditional: put the `cfg` on the whole method",
    )?;
    method
        .inputs()
        .try_for_each(|input| find(&input.ty, argument_error).map_or(Ok(()), Err))?;
    refuse(
        return_type(method).and_then(borrowed_part),
        "an operation's result is cloned out of the object, so it cannot borrow: return an owned type",
    )?;
    refuse(
        return_type(method).filter(|ty| matches!(ty, Type::Never(_))),
        "a call is logged when it returns, so an operation must return: give it a result",
    )
}

pub fn argument_error(ty: &Type) -> Option<Error> {
    let message = match ty {
        Type::Reference(reference) if reference.mutability.is_some() => {
            "an operation works on a copy of its arguments, so it cannot take `&mut`: return the new value"
        }
        Type::Reference(reference) if is_static(reference.lifetime.as_ref()) => {
            "an argument is rebuilt from the log, so it cannot be `&'static`: take a plain reference or an owned value"
        }
        Type::ImplTrait(_) | Type::TraitObject(_) => {
            "replay must know an argument's type, and a closure cannot be logged: use a concrete serde type"
        }
        Type::BareFn(_) | Type::Ptr(_) => {
            "an address means nothing after a restart: pass data, such as an enum"
        }
        _ => return None,
    };
    Some(Error::new_spanned(ty, message))
}

/// Errors for pairs of operations that cannot both exist. A macro cannot evaluate `cfg`, so each
/// error is left to the compiler under the conditions of both.
pub(super) fn clashes(operations: &[Operation]) -> TokenStream {
    let mut errors = TokenStream::new();
    for (position, later) in operations.iter().enumerate() {
        for earlier in &operations[..position] {
            let (name, other) = (later.logged_name.value(), &earlier.signature.ident);
            let error = if name == earlier.logged_name.value() {
                let message = format!("`{other}` is already logged as \"{name}\"");
                Error::new_spanned(&later.logged_name, message)
            } else if earlier.on_restart.is_some() && later.on_restart.is_some() {
                let message =
                    format!("`{other}` is already the restart handler: call this method from it");
                Error::new_spanned(&later.on_restart, message)
            } else {
                continue;
            };
            let cfgs = earlier.signature.cfgs.iter().chain(&later.signature.cfgs);
            let error = error.into_compile_error();
            errors.extend(quote!(#(#cfgs)* #error));
        }
    }
    errors
}
