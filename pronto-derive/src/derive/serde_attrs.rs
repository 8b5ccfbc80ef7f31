//! Reads `#[serde(..)]` attributes the way serde does. Malformed ones are left for serde to report.

use proc_macro2::{Ident, Span};
use syn::punctuated::Punctuated;
use syn::{Attribute, Expr, ExprLit, Lit, LitStr, Meta, Token, TypeParamBound, WherePredicate};

use super::Maker;
use crate::syntax::identifiers;

/// The options in all of an item's `#[serde(..)]` attributes.
pub struct SerdeAttrs(Vec<Meta>);

fn options(meta: &Meta) -> Vec<Meta> {
    let parser = Punctuated::<Meta, Token![,]>::parse_terminated;
    let parsed = meta
        .require_list()
        .and_then(|list| list.parse_args_with(parser));
    parsed.into_iter().flatten().collect()
}

fn string(meta: &Meta) -> Option<LitStr> {
    let mut value = &meta.require_name_value().ok()?.value;
    while let Expr::Group(group) = value {
        value = &group.expr;
    }
    match value {
        Expr::Lit(ExprLit {
            lit: Lit::Str(text),
            ..
        }) => Some(text.clone()),
        _ => None,
    }
}

impl SerdeAttrs {
    pub fn of(attrs: &[Attribute]) -> Self {
        let serde = attrs.iter().filter(|attr| attr.path().is_ident("serde"));
        Self(serde.flat_map(|attr| options(&attr.meta)).collect())
    }

    fn get(&self, key: &str) -> Option<&Meta> {
        self.0.iter().find(|meta| meta.path().is_ident(key))
    }

    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// Where `skip_serializing` stands, if the value would be read were it there.
    pub fn unwritten(&self) -> Option<Span> {
        let is_read = !self.has("skip") && !self.has("skip_deserializing");
        let option = self.get("skip_serializing").filter(|_| is_read)?;
        option.path().get_ident().map(Ident::span)
    }

    pub fn reads_by_hand(&self) -> bool {
        self.has("with") || self.has("deserialize_with")
    }

    /// The value of `key = ".."` or of `key(deserialize = "..")`.
    fn when_deserializing(&self, key: &str) -> Option<LitStr> {
        let mut matching = self.0.iter().filter(|meta| meta.path().is_ident(key));
        matching.find_map(|meta| {
            string(meta).or_else(|| string(Self(options(meta)).get("deserialize")?))
        })
    }

    pub fn rename(&self) -> Option<String> {
        self.when_deserializing("rename").map(|name| name.value())
    }

    pub(super) fn default(&self) -> Option<Maker> {
        match string(self.get("default")?) {
            Some(path) => path.parse().ok().map(Maker::Function),
            None => Some(Maker::DefaultTrait),
        }
    }

    pub fn aliases(&self) -> Vec<String> {
        let aliases = self.0.iter().filter(|meta| meta.path().is_ident("alias"));
        aliases.filter_map(string).map(|it| it.value()).collect()
    }

    /// The rule of `rename_all` or of `rename_all_fields`.
    pub fn rule(&self, key: &str) -> Option<String> {
        self.when_deserializing(key).map(|rule| rule.value())
    }

    /// Applies an enum's `rename_all` to the name of a variant.
    pub fn rename_variant(&self, name: &str) -> String {
        let words = |separator: char| {
            let mut joined = String::new();
            for (at, letter) in name.char_indices() {
                if at > 0 && letter.is_uppercase() {
                    joined.push(separator);
                }
                joined.push(letter.to_ascii_lowercase());
            }
            joined
        };
        match self.rule("rename_all").as_deref() {
            Some("lowercase") => name.to_ascii_lowercase(),
            Some("UPPERCASE") => name.to_ascii_uppercase(),
            Some("camelCase") => {
                let mut letters = name.chars();
                let first = letters.next().map(|first| first.to_ascii_lowercase());
                first.into_iter().chain(letters).collect()
            }
            Some("snake_case") => words('_'),
            Some("SCREAMING_SNAKE_CASE") => words('_').to_ascii_uppercase(),
            Some("kebab-case") => words('-'),
            Some("SCREAMING-KEBAB-CASE") => words('-').to_ascii_uppercase(),
            _ => name.to_owned(),
        }
    }

    /// The predicates of `bound`, without those about serde itself. A map's keys need the same
    /// traits to be restored as to be deserialized, and this spares saying so twice.
    pub fn other_bounds(&self) -> Vec<WherePredicate> {
        let about_serde = |bound: &TypeParamBound| {
            let names = ["de", "Serialize", "Deserialize", "DeserializeOwned"];
            identifiers(bound)
                .iter()
                .any(|ident| names.iter().any(|name| ident == name))
        };
        let parser = Punctuated::<WherePredicate, Token![,]>::parse_terminated;
        let predicates = self
            .when_deserializing("bound")
            .and_then(|text| text.parse_with(parser).ok());
        let keep = |predicate| {
            let WherePredicate::Type(mut predicate) = predicate else {
                return None;
            };
            predicate.bounds = predicate
                .bounds
                .into_iter()
                .filter(|bound| !about_serde(bound))
                .collect();
            (!predicate.bounds.is_empty()).then_some(WherePredicate::Type(predicate))
        };
        predicates.into_iter().flatten().filter_map(keep).collect()
    }
}

/// Applies a rule of `rename_all` to the name of a field.
pub fn rename_field(rule: Option<&str>, name: &str) -> String {
    let joined = |first: fn(&char) -> char| {
        let words = name.split('_').filter(|word| !word.is_empty()).enumerate();
        let letters = words.flat_map(|(number, word)| {
            let change = if number == 0 {
                first
            } else {
                char::to_ascii_uppercase
            };
            let mut letters = word.chars();
            letters
                .next()
                .as_ref()
                .map(change)
                .into_iter()
                .chain(letters)
        });
        letters.collect()
    };
    match rule {
        Some("UPPERCASE" | "SCREAMING_SNAKE_CASE") => name.to_ascii_uppercase(),
        Some("PascalCase") => joined(char::to_ascii_uppercase),
        Some("camelCase") => joined(char::to_ascii_lowercase),
        Some("kebab-case") => name.replace('_', "-"),
        Some("SCREAMING-KEBAB-CASE") => name.replace('_', "-").to_ascii_uppercase(),
        _ => name.to_owned(),
    }
}
