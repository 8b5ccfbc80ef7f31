//! Reads the impl and its `#[op]` attributes, and sorts methods into operations, reads and helpers.

use proc_macro2::TokenStream;
use quote::format_ident;
use syn::ext::IdentExt;
use syn::{
    Attribute, FnArg, Ident, ImplItem, ImplItemFn, ItemImpl, LitInt, LitStr, Meta, Pat, Path,
};
use syn::{ReturnType, Type, Visibility, parse_quote};

use super::block::{self, Block, Part};
use super::functions::Function;
use super::remote::Key;
use super::types::{is_named, without_self};
use super::{Absence, Absent, Object, Operation, Param, Passing, Signature, fingerprint, validate};
use crate::syntax::{Errors, outer_attributes, peel, set_once};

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

pub(super) fn object(
    options: TokenStream,
    item: &ItemImpl,
    methods: &[Method],
    errors: &mut Errors,
) -> Option<Object> {
    let name = errors.keep(validate::implementation(item))?;
    let options = errors
        .keep(block::Options::read(options))
        .unwrap_or_default();
    let state = peel(&item.self_ty);
    let given = options
        .handle
        .as_ref()
        .and_then(|path| path.segments.last());
    let given = given.map(|last| last.ident.clone());
    let wrapper = format_ident!("{}Handle", given.as_ref().unwrap_or(name));
    let alias = given.unwrap_or_else(|| format_ident!("P{}", name));
    let block = match options.part {
        None => Block::Main(options.parts.unwrap_or_default()),
        Some(name) => {
            let conditions = Vec::new();
            let handle = options.handle.unwrap_or_else(|| beside(state, &alias));
            Block::Part(Part { name, conditions }, handle)
        }
    };
    let mut object = Object {
        state: state.clone(),
        generics: generics_without_self(&item.generics, state),
        wrapper,
        alias,
        block,
        operations: Vec::new(),
        reads: Vec::new(),
        absent: Vec::new(),
        functions: Function::of_constants(item, name).collect(),
    };
    for method in methods {
        let known = object.operations.len();
        errors.keep(sort(method, &mut object));
        let logged_name = object
            .operations
            .get(known)
            .map(|it| it.logged_name.clone());
        let function = Function::of_method(method, name, logged_name);
        object.functions.push(function);
    }
    Some(object)
}

/// The path of `name` in the module that the state's path leads to.
fn beside(state: &Type, name: &Ident) -> Path {
    let Type::Path(syn::TypePath { path, .. }) = state else {
        return name.clone().into();
    };
    let mut path = path.clone();
    path.segments.pop();
    path.segments.push(name.clone().into());
    path
}

/// Adds the method to the operations, the reads or those that are absent.
fn sort(method: &Method, object: &mut Object) -> syn::Result<()> {
    validate::options(method)?;
    let (state, ident) = (&object.state, &method.item.sig.ident);
    let marked = method.options.attribute.is_some();
    let reason = match method.receiver() {
        Receiver::Other => return Ok(()),
        _ if method.options.skip.is_some() => Absence::Skipped,
        Receiver::Shared if !marked && !validate::can_forward_read(method) => Absence::NeedsGuard,
        Receiver::Shared if !marked => {
            object.reads.push(signature(method, state));
            return Ok(());
        }
        Receiver::Shared | Receiver::Exclusive => {
            let tentative = !marked && matches!(method.item.vis, Visibility::Inherited);
            match operation(method, state, tentative) {
                Err(_) if tentative => Absence::Helper,
                result => return result.map(|operation| object.operations.push(operation)),
            }
        }
    };
    object.absent.push(Absent {
        cfgs: outer_attributes(&method.item.attrs, &["cfg"]),
        visibility: method.item.vis.clone(),
        ident: ident.clone(),
        reason,
    });
    Ok(())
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
        attrs: outer_attributes(attrs, &["doc", "deprecated", "allow"]),
        cfgs: outer_attributes(attrs, &["cfg"]),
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
