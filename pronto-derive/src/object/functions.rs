//! Lists a block's functions and constants with what each uses, so that an operation's fingerprint
//! can take them in. What counts as a use is part of the file format.

use std::collections::BTreeSet;

use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Attribute, Ident, ImplItem, ImplItemConst, ImplItemFn, ItemImpl, LitStr, parse_quote};

use super::parse::Method;
use super::{fingerprint, lint};
use crate::syntax::outer_attributes;

pub struct Function {
    pub cfgs: Vec<Attribute>,
    pub name: String,
    pub logged_name: Option<LitStr>,
    pub fingerprint: u64,
    pub uses: BTreeSet<String>,
}

impl Function {
    pub fn of_method(method: &Method, state: &Ident, logged_name: Option<LitStr>) -> Self {
        let function = Self {
            logged_name,
            ..Self::of(&method.item, state)
        };
        match method.options.revision {
            None => function,
            Some(revision) => Self {
                fingerprint: fingerprint::of_revision(revision),
                uses: BTreeSet::new(),
                ..function
            },
        }
    }

    pub fn of_constants(item: &ItemImpl, state: &Ident) -> impl Iterator<Item = Self> {
        item.items.iter().filter_map(|member| {
            let ImplItem::Const(ImplItemConst {
                attrs,
                ident,
                ty,
                expr,
                ..
            }) = member
            else {
                return None;
            };
            let function = parse_quote!(#(#attrs)* fn #ident(_: #ty) { (#expr) });
            Some(Self::of(&function, state))
        })
    }

    fn of(item: &ImplItemFn, state: &Ident) -> Self {
        let uses = lint::own_names(item.block.to_token_stream(), state);
        Self {
            cfgs: outer_attributes(&item.attrs, &["cfg"]),
            name: item.sig.ident.unraw().to_string(),
            logged_name: None,
            fingerprint: fingerprint::of_method(item),
            uses: uses.map(|name| name.unraw().to_string()).collect(),
        }
    }
}
