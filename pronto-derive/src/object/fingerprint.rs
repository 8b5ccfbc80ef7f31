//! The fingerprint of a method: a hash of its parameters and body that formatting does not change.
//!
//! Fingerprints are stored in logs, so every rule here is part of the file format. The syntax tree is
//! first brought to one form wherever rustfmt may choose between two; then tokens are hashed one by
//! one, since the text of a token stream differs between compilers.

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::punctuated::Punctuated;
use syn::visit_mut::{self, VisitMut};
use syn::{Block, Expr, ImplItemFn, Item, MacroDelimiter, Pat, Stmt, UseTree, parse_quote};
use xxhash_rust::xxh3::xxh3_64;

pub fn of_revision(revision: u64) -> u64 {
    xxh3_64(format!("revision {revision}").as_bytes())
}

pub fn of_method(method: &ImplItemFn) -> u64 {
    let mut method = method.clone();
    Normalizer.visit_impl_item_fn_mut(&mut method);
    let (inputs, block) = (&method.sig.inputs, &method.block);
    let mut words = Vec::new();
    spell(quote!((#inputs) #block), &mut words);
    xxh3_64(words.join("\0").as_bytes())
}

/// Lists tokens as words, without trailing commas and attributes that cannot change behaviour.
fn spell(tokens: TokenStream, words: &mut Vec<String>) {
    fn drop_last(words: &mut Vec<String>, word: &str) -> bool {
        words.pop_if(|last| last == word).is_some()
    }

    for token in tokens {
        match token {
            TokenTree::Group(group) => {
                let (open, close) = match group.delimiter() {
                    Delimiter::Bracket if is_inert_attribute(words, group.stream()) => {
                        drop_last(words, "!");
                        drop_last(words, "#");
                        continue;
                    }
                    Delimiter::Parenthesis => ("(", ")"),
                    Delimiter::Bracket => ("[", "]"),
                    Delimiter::Brace => ("{", "}"),
                    Delimiter::None => {
                        spell(group.stream(), words);
                        continue;
                    }
                };
                words.push(open.to_owned());
                spell(group.stream(), words);
                drop_last(words, ",");
                words.push(close.to_owned());
            }
            TokenTree::Punct(punct) => {
                if punct.as_char() == '>' {
                    drop_last(words, ",");
                }
                words.push(punct.as_char().to_string());
            }
            TokenTree::Ident(ident) => words.push(ident.to_string()),
            TokenTree::Literal(literal) => {
                // A negative number may arrive as one token or as two.
                let text = literal.to_string();
                words.extend(text.starts_with('-').then(|| "-".to_owned()));
                words.push(text.trim_start_matches('-').to_owned());
            }
        }
    }
}

fn is_inert_attribute(before: &[String], content: TokenStream) -> bool {
    let is_attribute = before
        .iter()
        .rev()
        .find(|word| *word != "!")
        .is_some_and(|word| word == "#");
    let inert = ["doc", "allow", "expect", "warn", "deny", "rustfmt"];
    let first = content.into_iter().next();
    is_attribute
        && matches!(first, Some(TokenTree::Ident(name)) if inert.iter().any(|inert| name == inert))
}

struct Normalizer;

/// Turns `{ x }` into `x`: rustfmt adds and removes these braces to fit the line.
fn unwrap_block(body: &mut Expr) {
    while let Expr::Block(block) = body
        && block.label.is_none()
        && block.attrs.is_empty()
    {
        *body = match block.block.stmts.as_slice() {
            [Stmt::Expr(only, None)] => only.clone(),
            [Stmt::Macro(only)] if only.semi_token.is_none() => parse_quote!(#only),
            _ => return,
        };
    }
}

fn drop_trailing<T, P>(list: &mut Punctuated<T, P>) {
    list.pop_punct();
}

/// Makes the comma of `(x,)` an inner one, so that it still counts.
fn mark_single<T, P: Default>(members: &mut Punctuated<T, P>, verbatim: fn(TokenStream) -> T) {
    if members.len() == 1 {
        members.push(verbatim(quote!(@)));
    }
}

/// Lists an import as whole paths, which can be sorted.
fn import_paths(prefix: &str, tree: &UseTree, paths: &mut Vec<String>) {
    match tree {
        UseTree::Path(path) => {
            import_paths(&format!("{prefix}{}::", path.ident), &path.tree, paths)
        }
        UseTree::Group(group) => group
            .items
            .iter()
            .for_each(|tree| import_paths(prefix, tree, paths)),
        UseTree::Name(name) => paths.push(format!("{prefix}{}", name.ident)),
        UseTree::Rename(rename) => {
            paths.push(format!("{prefix}{} as {}", rename.ident, rename.rename))
        }
        UseTree::Glob(_) => paths.push(format!("{prefix}*")),
    }
}

/// Moves a block's imports to its start, in one order.
fn sort_imports(block: &mut Block) {
    let mut paths = Vec::new();
    block.stmts.retain(|statement| {
        let Stmt::Item(Item::Use(import)) = statement else {
            return true;
        };
        let mut attrs = Vec::new();
        import
            .attrs
            .iter()
            .for_each(|attr| spell(attr.to_token_stream(), &mut attrs));
        import_paths(&attrs.concat(), &import.tree, &mut paths);
        false
    });
    paths.sort();
    let imports = paths
        .iter()
        .map(|path| Stmt::Item(Item::Verbatim(quote!(use #path;))));
    block.stmts.splice(..0, imports);
}

impl VisitMut for Normalizer {
    fn visit_block_mut(&mut self, block: &mut Block) {
        visit_mut::visit_block_mut(self, block);
        sort_imports(block);
        let is_empty = |statement: &Stmt| matches!(statement, Stmt::Expr(Expr::Verbatim(tokens), _) if tokens.is_empty());
        block.stmts.retain(|statement| !is_empty(statement));
        for statement in &mut block.stmts {
            if let Stmt::Expr(Expr::While(_) | Expr::ForLoop(_) | Expr::Loop(_), semicolon) =
                statement
            {
                *semicolon = None;
            }
        }
        if let Some(Stmt::Expr(Expr::Return(_) | Expr::Break(_) | Expr::Continue(_), semicolon)) =
            block.stmts.last_mut()
        {
            *semicolon = None;
        }
    }

    fn visit_arm_mut(&mut self, arm: &mut syn::Arm) {
        visit_mut::visit_arm_mut(self, arm);
        unwrap_block(&mut arm.body);
        arm.comma = Some(Default::default());
    }

    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        visit_mut::visit_expr_mut(self, expr);
        match expr {
            Expr::Closure(closure) => {
                drop_trailing(&mut closure.inputs);
                if matches!(closure.output, syn::ReturnType::Default) {
                    unwrap_block(&mut closure.body);
                }
            }
            Expr::Paren(outer) if matches!(*outer.expr, Expr::Paren(_)) => {
                *expr = (*outer.expr).clone()
            }
            Expr::Tuple(tuple) => mark_single(&mut tuple.elems, Expr::Verbatim),
            _ => {}
        }
    }

    fn visit_pat_mut(&mut self, pattern: &mut Pat) {
        visit_mut::visit_pat_mut(self, pattern);
        match pattern {
            Pat::Or(cases) => cases.leading_vert = None,
            Pat::Tuple(tuple) => mark_single(&mut tuple.elems, Pat::Verbatim),
            _ => {}
        }
    }

    fn visit_type_tuple_mut(&mut self, tuple: &mut syn::TypeTuple) {
        visit_mut::visit_type_tuple_mut(self, tuple);
        mark_single(&mut tuple.elems, syn::Type::Verbatim);
    }

    fn visit_path_arguments_mut(&mut self, arguments: &mut syn::PathArguments) {
        visit_mut::visit_path_arguments_mut(self, arguments);
        match arguments {
            syn::PathArguments::AngleBracketed(list) if list.args.is_empty() => {
                *arguments = syn::PathArguments::None
            }
            // rustfmt turns `Vec::<u8>` into `Vec<u8>` in a type.
            syn::PathArguments::AngleBracketed(list) => {
                list.colon2_token = Some(Default::default())
            }
            _ => {}
        }
    }

    fn visit_where_clause_mut(&mut self, clause: &mut syn::WhereClause) {
        visit_mut::visit_where_clause_mut(self, clause);
        drop_trailing(&mut clause.predicates);
    }

    /// rustfmt formats the arguments of a macro if they read as expressions.
    fn visit_macro_mut(&mut self, call: &mut syn::Macro) {
        if !matches!(call.delimiter, MacroDelimiter::Brace(_)) {
            call.delimiter = MacroDelimiter::Paren(Default::default());
        }
        let tokens = &call.tokens;
        if let Ok(mut list) = syn::parse2::<Expr>(quote!([#tokens])) {
            self.visit_expr_mut(&mut list);
            if let Some(TokenTree::Group(list)) = list.into_token_stream().into_iter().next() {
                call.tokens = list.stream();
            }
        }
    }
}

#[cfg(test)]
mod tests;
