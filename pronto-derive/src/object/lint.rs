//! Refuses direct reads of the clock, of random sources and of the environment in operations and in
//! the helpers of the same impl that they call.
//!
//! A macro sees only tokens, so this goes by well-known names. That also lets it look inside macro
//! invocations. It is an aid, not a proof: `verify()` finds the rest at run time.

use std::collections::BTreeSet;

use proc_macro2::{Delimiter, Ident, TokenStream, TokenTree};
use quote::ToTokens;

use super::Object;
use super::parse::Method;
use crate::syntax::{Errors, last_segment};

const CLOCK: (&str, &str) = ("the clock", "use `pronto::now()`, which is logged");
const RANDOM: (&str, &str) = ("a random source", "use `pronto::random()`, which is logged");
const RAND: (&str, &str) = (
    "a random source",
    "use `pronto::random()`, which is logged, or `pronto::rng()` with pronto's `rand` feature",
);
const UUID_V4: (&str, &str) = (
    "a random source",
    "use `pronto::uuid_v4()`, which is logged, with pronto's `uuid` feature",
);
const UUID_V7: (&str, &str) = (
    "the clock",
    "use `pronto::uuid_v7()`, which is logged, with pronto's `uuid` feature",
);
const ENVIRONMENT: (&str, &str) = (
    "the environment",
    "read it outside and pass the value as an argument",
);

/// What is read and what to do instead, for the path that ends in `owner::name`.
fn source(owner: &str, name: &str) -> Option<(&'static str, &'static str)> {
    match (owner, name) {
        (
            "SystemTime" | "Instant" | "Utc" | "Local" | "UtcDateTime" | "Timestamp" | "Zoned",
            "now",
        )
        | ("OffsetDateTime", "now_utc" | "now_local")
        | ("SystemTime" | "Instant", "elapsed") => Some(CLOCK),
        ("Uuid", "now_v1" | "now_v6" | "now_v7") => Some(UUID_V7),
        ("Uuid", "new_v4") => Some(UUID_V4),
        (_, "thread_rng" | "OsRng" | "SysRng" | "from_entropy" | "from_os_rng")
        | ("ThreadRng", "default") => Some(RAND),
        ("rand", _) if name.starts_with("random") || ["rng", "fill"].contains(&name) => Some(RAND),
        ("getrandom", _) | ("Ulid", "new") => Some(RANDOM),
        ("fastrand", _) if name != "Rng" => Some(RANDOM),
        ("env", "var" | "var_os" | "vars" | "vars_os" | "args" | "args_os")
        | ("env", "current_dir" | "current_exe" | "home_dir" | "temp_dir")
        | ("process", "id") => Some(ENVIRONMENT),
        _ => None,
    }
}

/// An identifier in a body, with what stands around it.
struct Use {
    /// The `owner` of `owner::name` or of `owner.name`; empty if it is not one word.
    owner: String,
    after_dot: bool,
    name: Ident,
    /// The arguments, if it is called.
    arguments: Option<TokenStream>,
}

fn is_punct(token: &TokenTree, punct: char) -> bool {
    matches!(token, TokenTree::Punct(token) if token.as_char() == punct)
}

/// The tokens with the invisible groups of `macro_rules!` opened.
fn visible(tokens: TokenStream) -> Vec<TokenTree> {
    let open = |token| match token {
        TokenTree::Group(group) if group.delimiter() == Delimiter::None => visible(group.stream()),
        other => vec![other],
    };
    tokens.into_iter().flat_map(open).collect()
}

fn uses(tokens: TokenStream) -> Vec<Use> {
    let tokens = visible(tokens);
    let mut found = Vec::new();
    for (at, token) in tokens.iter().enumerate() {
        let name = match token {
            TokenTree::Ident(name) => name.clone(),
            TokenTree::Group(group) => {
                found.extend(uses(group.stream()));
                continue;
            }
            TokenTree::Punct(_) | TokenTree::Literal(_) => continue,
        };
        let (owner, after_dot) = match &tokens[..at] {
            [.., owner, first, second] if is_punct(first, ':') && is_punct(second, ':') => {
                (Some(owner), false)
            }
            [.., owner, dot] if is_punct(dot, '.') && !is_punct(owner, '.') => (Some(owner), true),
            _ => (None, false),
        };
        let arguments = match tokens.get(at + 1) {
            Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Parenthesis => {
                Some(group.stream())
            }
            // A turbofish.
            Some(colon) if after_dot && is_punct(colon, ':') => Some(colon.to_token_stream()),
            _ => None,
        };
        let owner = match owner {
            Some(TokenTree::Ident(owner)) => owner.to_string(),
            _ => String::new(),
        };
        found.push(Use {
            owner,
            after_dot,
            name,
            arguments,
        });
    }
    found
}

impl Use {
    fn is_own_method(&self, state: &str) -> bool {
        if self.after_dot {
            self.owner == "self" && self.arguments.is_some()
        } else {
            self.owner == "Self" || self.owner == state
        }
    }

    fn source(&self) -> Option<(&'static str, &'static str)> {
        if !self.after_dot {
            return source(&self.owner, &self.name.to_string());
        }
        let bare_call = self.arguments.as_ref().is_some_and(TokenStream::is_empty);
        (self.name == "elapsed" && bare_call).then_some(CLOCK)
    }
}

/// The names that `tokens` uses on `self`, `Self` or the type `state`.
pub(super) fn own_names(tokens: TokenStream, state: &Ident) -> impl Iterator<Item = Ident> {
    let state = state.to_string();
    let own = uses(tokens)
        .into_iter()
        .filter(move |it| it.is_own_method(&state));
    own.map(|it| it.name)
}

/// Returns the positions of the methods that it checked.
pub(super) fn check(object: &Object, methods: &[Method], errors: &mut Errors) -> BTreeSet<usize> {
    let state = last_segment(&object.state).map(|segment| segment.ident.to_string());
    let state = state.unwrap_or_default();
    let named = |name: &Ident| -> Vec<usize> {
        let checked = |method: &Method| {
            method.item.sig.ident == *name && method.options.allow_nondeterminism.is_none()
        };
        (0..methods.len())
            .filter(|&at| checked(&methods[at]))
            .collect()
    };
    let mut seen = BTreeSet::new();
    for operation in &object.operations {
        let operation = &operation.signature.ident;
        let mut pending = named(operation);
        while let Some(at) = pending.pop() {
            if !seen.insert(at) {
                continue;
            }
            for found in uses(methods[at].item.block.to_token_stream()) {
                if found.is_own_method(&state) {
                    pending.extend(named(&found.name));
                } else if let Some((source, instead)) = found.source() {
                    let message = format!(
                        "operation `{operation}` reads {source} here, so its replay would differ: {instead}. If the value cannot affect the state, mark `{operation}` with `#[op(allow_nondeterminism)]`"
                    );
                    errors.push(found.name, message);
                }
            }
        }
    }
    seen
}
