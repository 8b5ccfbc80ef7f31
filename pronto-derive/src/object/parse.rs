//! Reads the impl and its `#[op]` attributes, and sorts methods into operations, reads and helpers.

use proc_macro2::TokenStream;
use quote::format_ident;
use syn::ext::IdentExt;
use syn::parse::Parser;
use syn::{
    AttrStyle, Attribute, FnArg, Ident, ImplItem, ImplItemFn, ItemImpl, LitInt, LitStr, Meta, Pat,
    Path,
};
use syn::{ReturnType, Type, Visibility, parse_quote};

use super::remote::Key;
use super::types::{is_named, without_self};
use super::{Object, Operation, Param, Passing, Signature, fingerprint, validate};
use crate::syntax::{Errors, peel, set_once};

/// A function of the impl, with its `#[op]` options.
pub struct Method {
    pub item: ImplItemFn,
    pub options: Options,
}

/// The flags keep their tokens, for errors to point at.
#[derive(Default)]
pub struct Options {
    pub attribute: Option<Attribute>,
    pub name: Option<LitStr>,
    pub revision: Option<u64>,
    pub keys: Option<(Path, Vec<Key>)>,
    pub skip: Option<Path>,
    pub on_restart: Option<Path>,
    pub allow_nondeterminism: Option<Path>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Receiver {
    Shared,
    Exclusive,
    /// None, or one such as `self` or `Box<Self>` that a handle cannot supply.
    Other,
}

impl Method {
    pub fn receiver(&self) -> Receiver {
        let ty = self.item.sig.receiver().map(|receiver| peel(&receiver.ty));
        match ty {
            Some(Type::Reference(reference)) if is_named(&reference.elem, "Self") => {
                match reference.mutability {
                    Some(_) => Receiver::Exclusive,
                    None => Receiver::Shared,
                }
            }
            _ => Receiver::Other,
        }
    }

    pub fn inputs(&self) -> impl Iterator<Item = &syn::PatType> {
        self.item.sig.inputs.iter().filter_map(|input| match input {
            FnArg::Typed(input) => Some(input),
            FnArg::Receiver(_) => None,
        })
    }
}

impl Options {
    fn read(&mut self, attr: &Attribute) -> syn::Result<()> {
        self.attribute = Some(attr.clone());
        if matches!(attr.meta, Meta::Path(_)) {
            return Ok(());
        }
        attr.parse_nested_meta(|option| {
            let key = option.path.get_ident().map(Ident::to_string);
            let flag = match key.as_deref() {
                Some("name") => return set_once(&mut self.name, option.value()?.parse()?, &option),
                Some("revision") => {
                    let revision = option.value()?.parse::<LitInt>()?.base10_parse()?;
                    return set_once(&mut self.revision, revision, &option);
                }
                Some("keys") => {
                    let list;
                    syn::parenthesized!(list in option.input);
                    let keys = list.parse_terminated(syn::parse::Parse::parse, syn::Token![,])?;
                    let keys = (option.path.clone(), keys.into_iter().collect());
                    return set_once(&mut self.keys, keys, &option);
                }
                Some("skip") => &mut self.skip,
                Some("on_restart") => &mut self.on_restart,
                Some("allow_nondeterminism") => &mut self.allow_nondeterminism,
                _ => {
                    return Err(option.error("`op` takes `name`, `revision`, `keys`, `skip`, `on_restart` and `allow_nondeterminism`"));
                }
            };
            set_once(flag, option.path.clone(), &option)
        })
    }
}

/// Lists the functions, and removes their `#[op]` attributes, which the compiler does not know.
pub fn take_methods(item: &mut ItemImpl, errors: &mut Errors) -> Vec<Method> {
    let mut methods = Vec::new();
    for member in &mut item.items {
        if let ImplItem::Fn(function) = member {
            let mut options = Options::default();
            for attr in function
                .attrs
                .extract_if(.., |attr| attr.path().is_ident("op"))
            {
                errors.keep(options.read(&attr));
            }
            let item = function.clone();
            methods.push(Method { item, options });
        }
    }
    methods
}

fn handle_name(options: TokenStream) -> syn::Result<Option<Ident>> {
    let mut handle = None;
    let parser = syn::meta::parser(|option| {
        if !option.path.is_ident("handle") {
            return Err(option.error("an impl takes only `handle = Name`"));
        }
        set_once(&mut handle, option.value()?.parse()?, &option)
    });
    parser.parse2(options)?;
    Ok(handle)
}

pub(super) fn object(
    options: TokenStream,
    item: &ItemImpl,
    methods: &[Method],
    errors: &mut Errors,
) -> Option<Object> {
    let name = errors.keep(validate::implementation(item))?;
    let handle = errors.keep(handle_name(options)).flatten();
    let state = peel(&item.self_ty);
    let mut object = Object {
        state: state.clone(),
        generics: generics_without_self(&item.generics, state),
        wrapper: format_ident!("{}Handle", handle.as_ref().unwrap_or(name)),
        alias: handle.unwrap_or_else(|| format_ident!("P{}", name)),
        operations: Vec::new(),
        reads: Vec::new(),
    };
    for method in methods {
        if errors.keep(validate::options(method)).is_none() || method.options.skip.is_some() {
            continue;
        }
        let marked = method.options.attribute.is_some();
        match method.receiver() {
            Receiver::Other => {}
            Receiver::Shared if !marked => {
                if validate::can_forward_read(method) {
                    object.reads.push(signature(method, state));
                }
            }
            Receiver::Shared | Receiver::Exclusive => {
                let tentative = !marked && matches!(method.item.vis, Visibility::Inherited);
                match operation(method, state, tentative) {
                    Err(_) if tentative => {}
                    result => object.operations.extend(errors.keep(result)),
                }
            }
        }
    }
    Some(object)
}

fn operation(method: &Method, state: &Type, tentative: bool) -> syn::Result<Operation> {
    validate::operation(method)?;
    let signature = signature(method, state);
    let Options {
        name,
        revision,
        on_restart,
        ..
    } = &method.options;
    let own_name = || LitStr::new(&signature.ident.unraw().to_string(), signature.ident.span());
    let passing = signature.params.iter().map(|param| Passing::of(&param.ty));
    Ok(Operation {
        passing: passing.collect::<syn::Result<_>>()?,
        logged_name: name.clone().unwrap_or_else(own_name),
        fingerprint: revision.map_or_else(
            || fingerprint::of_method(&method.item),
            fingerprint::of_revision,
        ),
        concurrent: method.receiver() == Receiver::Shared,
        is_checked: method.options.allow_nondeterminism.is_none(),
        keys: method.options.keys.clone().map(|(_, keys)| keys),
        on_restart: on_restart.clone(),
        tentative,
        signature,
    })
}

fn generics_without_self(generics: &syn::Generics, state: &Type) -> syn::Generics {
    let params = without_self(generics, state);
    let where_clause = without_self(&generics.where_clause, state);
    syn::Generics {
        where_clause: parse_quote!(#where_clause),
        ..parse_quote!(#params)
    }
}

fn signature(method: &Method, state: &Type) -> Signature {
    let ImplItemFn {
        attrs, vis, sig, ..
    } = &method.item;
    let named = |names: &[&str]| {
        let wanted = attrs
            .iter()
            .filter(|attr| names.iter().any(|name| attr.path().is_ident(name)));
        let outer = |attr: &Attribute| Attribute {
            style: AttrStyle::Outer,
            ..attr.clone()
        };
        wanted.map(outer).collect()
    };
    let resolve = |ty: &Type| {
        let ty = without_self(ty, state);
        parse_quote!(#ty)
    };
    let names = parameter_names(method).into_iter();
    let params = names.zip(method.inputs()).map(|(ident, input)| Param {
        ident,
        ty: resolve(&input.ty),
    });
    Signature {
        attrs: named(&["doc", "deprecated", "allow"]),
        cfgs: named(&["cfg"]),
        visibility: vis.clone(),
        ident: sig.ident.clone(),
        generics: generics_without_self(&sig.generics, state),
        params: params.collect(),
        is_read: method.receiver() == Receiver::Shared && method.options.attribute.is_none(),
        output: match &sig.output {
            ReturnType::Default => parse_quote!(()),
            ReturnType::Type(_, ty) => resolve(ty),
        },
    }
}

/// A parameter keeps its name; one with a pattern is named for its position.
fn parameter_names(method: &Method) -> Vec<Ident> {
    let own_name = |input: &syn::PatType| match &*input.pat {
        Pat::Ident(pattern) => Some(pattern.ident.clone()),
        _ => None,
    };
    let taken: Vec<_> = method.inputs().filter_map(own_name).collect();
    let name = |(position, input)| {
        own_name(input).unwrap_or_else(|| {
            let mut ident = format_ident!("arg{position}");
            while taken.contains(&ident) {
                ident = format_ident!("{ident}_");
            }
            ident
        })
    };
    method.inputs().enumerate().map(name).collect()
}
