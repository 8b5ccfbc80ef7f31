//! The options of the impl itself: its handle's name, and its place among the type's blocks.

use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream, Parser};
use syn::{Attribute, Error, Ident, Path, Token};
use xxhash_rust::xxh3::xxh3_64;

use crate::syntax::set_once;

/// Which of a type's blocks this is.
#[derive(Clone)]
pub enum Block {
    /// The one that defines the handle, with the parts that it lists.
    Main(Vec<Part>),
    /// One that adds methods to the handle at this path.
    Part(Part, Path),
}

#[derive(Clone)]
pub struct Part {
    pub name: Ident,
    /// The conditions under which a listed part exists.
    pub conditions: Vec<TokenStream>,
}

impl Part {
    /// Stands for the name in types.
    pub fn id(&self) -> u64 {
        xxh3_64(self.name.unraw().to_string().as_bytes())
    }
}

impl Parse for Part {
    fn parse(input: ParseStream) -> syn::Result<Self> {
        let condition = |attr: Attribute| match attr.path().is_ident("cfg") {
            true => attr.parse_args(),
            false => Err(Error::new_spanned(attr, "a part takes only `cfg`")),
        };
        let attrs = Attribute::parse_outer(input)?.into_iter();
        Ok(Self {
            conditions: attrs.map(condition).collect::<syn::Result<_>>()?,
            name: input.parse()?,
        })
    }
}

#[derive(Default)]
pub struct Options {
    pub handle: Option<Path>,
    pub part: Option<Ident>,
    pub parts: Option<Vec<Part>>,
}

impl Options {
    pub fn read(tokens: TokenStream) -> syn::Result<Self> {
        let mut options = Self::default();
        let parser =
            syn::meta::parser(|option| {
                let key = option.path.get_ident().map(Ident::to_string);
                match key.as_deref() {
                    Some("handle") => {
                        let path = option.value()?.call(Path::parse_mod_style)?;
                        set_once(&mut options.handle, path, &option)
                    }
                    Some("part") => set_once(&mut options.part, option.value()?.parse()?, &option),
                    Some("parts") => {
                        let list;
                        syn::parenthesized!(list in option.input);
                        let parts = list.parse_terminated(Part::parse, Token![,])?;
                        set_once(&mut options.parts, parts.into_iter().collect(), &option)
                    }
                    _ => Err(option
                        .error("an impl takes `handle = Name`, `parts(..)` and `part = name`")),
                }
            });
        parser.parse2(tokens)?;
        options.check().map(|()| options)
    }

    fn check(&self) -> syn::Result<()> {
        let parts = self.parts.as_deref().unwrap_or_default();
        let is_repeated =
            |(at, part): &(usize, &Part)| parts[..*at].iter().any(|it| it.id() == part.id());
        if let Some((_, part)) = parts.iter().enumerate().find(is_repeated) {
            return Err(Error::new_spanned(&part.name, "this part is listed twice"));
        }
        match (&self.part, &self.parts, &self.handle) {
            (Some(part), Some(_), _) => Err(Error::new_spanned(
                part,
                "a part has no parts of its own: list them all on the main block",
            )),
            (None, _, Some(handle)) if handle.get_ident().is_none() => Err(Error::new_spanned(
                handle,
                "the handle is defined beside this block, so give it a plain name",
            )),
            _ => Ok(()),
        }
    }
}
