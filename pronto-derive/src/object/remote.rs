//! What replication adds to the model: the keys of an operation, and the reads that a client can have.

use syn::parse::{Parse, ParseStream};
use syn::visit_mut::{self, VisitMut};
use syn::{
    Expr, GenericArgument, Ident, PathArguments, PredicateType, Token, Type, TypeParamBound,
    WherePredicate, parse_quote,
};

use super::types::{find, is_named};
use super::{Param, Passing, Signature, fingerprint, validate};
use crate::syntax::{identifiers, mentions_parameter};

/// One item of `keys(..)`.
#[derive(Clone)]
pub enum Key {
    One(Expr),
    /// `..keys`: all that an iterator gives.
    Each(Expr),
}

impl Parse for Key {
    fn parse(input: ParseStream) -> syn::Result<Self> {
        match input.parse::<Option<Token![..]>>()? {
            Some(_) => input.parse().map(Self::Each),
            None => input.parse().map(Self::One),
        }
    }
}

/// A read whose arguments can be rebuilt from bytes.
pub(super) struct Read<'a> {
    pub signature: &'a Signature,
    /// With `K` in place of each `Q` that `K: Borrow<Q>`.
    pub params: Vec<Param>,
    pub passing: Vec<Passing>,
    /// What the method asks of the impl's parameters.
    pub bounds: Vec<WherePredicate>,
    pub fingerprint: u64,
}

impl<'a> Read<'a> {
    pub fn of(signature: &'a Signature) -> Option<Self> {
        let Signature {
            generics, output, ..
        } = signature;
        if generics.const_params().next().is_some() || mentions_parameter(output, generics) {
            return None;
        }
        let mut bounds = type_bounds(signature)?;
        let mut params = signature.params.clone();
        for name in generics.type_params().map(|param| &param.ident) {
            let owner = take_owner(&mut bounds, name)?;
            let only_compares = |bound: &PredicateType| {
                !identifiers(bound).contains(name)
                    || is_named(&bound.bounded_ty, &name.to_string())
                        && bound.bounds.iter().all(compares)
            };
            let is_lent = |param: &Param| matches!(&param.ty, Type::Reference(to) if is_named(&to.elem, &name.to_string()));
            (bounds.iter().all(only_compares) && params.iter().any(is_lent)).then_some(())?;
            let mut swap = Swap(name, &owner);
            bounds
                .iter_mut()
                .for_each(|bound| swap.visit_predicate_type_mut(bound));
            params
                .iter_mut()
                .for_each(|param| swap.visit_type_mut(&mut param.ty));
        }
        let passing = params.iter().map(|Param { ty, .. }| {
            let passing = Passing::of(ty).ok().filter(|passing| !passing.clones());
            passing.filter(|_| find(ty, validate::argument_error).is_none())
        });
        let types = params.iter().map(|param| &param.ty);
        Some(Self {
            signature,
            passing: passing.collect::<Option<_>>()?,
            fingerprint: fingerprint::of_method(
                &parse_quote!(fn read(#(_: #types),*) { let _: #output; }),
            ),
            params,
            bounds: bounds.into_iter().map(WherePredicate::Type).collect(),
        })
    }
}

/// The method's bounds but `?Sized`. `None` if one names a lifetime of the method.
fn type_bounds(Signature { generics, .. }: &Signature) -> Option<Vec<PredicateType>> {
    let inline = generics.type_params().map(|param| {
        let (ident, bounds) = (&param.ident, &param.bounds);
        parse_quote!(#ident: #bounds)
    });
    let clause = generics
        .where_clause
        .iter()
        .flat_map(|clause| clause.predicates.clone());
    let each = inline.chain(clause).map(|predicate| {
        let WherePredicate::Type(mut bound) = predicate else {
            return None;
        };
        let is_relaxed = |it: &TypeParamBound| matches!(it, TypeParamBound::Trait(it) if matches!(it.modifier, syn::TraitBoundModifier::Maybe(_)));
        bound.bounds = bound.bounds.into_iter().filter(|it| !is_relaxed(it)).collect();
        let words = identifiers(&bound);
        let mut lifetimes = generics.lifetimes();
        (!lifetimes.any(|param| words.contains(&param.lifetime.ident))).then_some(bound)
    });
    each.collect()
}

/// Removes `K: Borrow<name>` from `bounds`, and returns `K`.
fn take_owner(bounds: &mut [PredicateType], name: &Ident) -> Option<Type> {
    let lends = |bound: &TypeParamBound| {
        let TypeParamBound::Trait(bound) = bound else {
            return false;
        };
        bound.path.segments.last().is_some_and(|last| {
            matches!(&last.arguments, PathArguments::AngleBracketed(list) if last.ident == "Borrow"
                && matches!(list.args.first(), Some(GenericArgument::Type(ty)) if is_named(ty, &name.to_string())))
        })
    };
    let owner = bounds.iter_mut().find(|it| it.bounds.iter().any(lends))?;
    owner.bounds = owner
        .bounds
        .iter()
        .filter(|it| !lends(it))
        .cloned()
        .collect();
    Some(owner.bounded_ty.clone())
}

/// Whether it is a trait on which `Borrow` promises that the owner agrees.
fn compares(bound: &TypeParamBound) -> bool {
    let known = ["Ord", "PartialOrd", "Eq", "PartialEq", "Hash"];
    identifiers(bound)
        .last()
        .is_some_and(|last| known.iter().any(|name| last == name))
}

/// Puts a type in place of a parameter.
struct Swap<'a>(&'a Ident, &'a Type);

impl VisitMut for Swap<'_> {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        if is_named(ty, &self.0.to_string()) {
            *ty = self.1.clone();
        } else {
            visit_mut::visit_type_mut(self, ty);
        }
    }
}
