//! Makes the compiler warn where a method depends on the order of a hash container.
//!
//! A macro knows no types, so each iteration gets a probe: a call that resolves to a deprecated
//! method if the types are those of a hash container. Probes must not change what compiles.
//!
//! - They stand in unreachable code, which has its types checked but not its borrows.
//! - Resolving a method on a type that is still open would settle it. So an iteration only notes its
//!   types in a variable, and the probe comes after the whole body.
//! - A closure would capture that variable. There a probe stands in place, and only where the type
//!   must be known already.

mod idioms;

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::punctuated::Punctuated;
use syn::visit_mut::{self, VisitMut};
use syn::{AttrStyle, Attribute, Block, Expr, ExprMethodCall, ImplItemFn, Stmt, Token};
use syn::{parse_quote, parse_quote_spanned};

use crate::syntax::{local, outer_attributes, pronto_path};
use idioms::{Role, is_place, peel, root, unborrowed};

/// Adds the probes to a method's body.
pub fn probe(method: &mut ImplItemFn) {
    if method.sig.constness.is_some() {
        return;
    }
    let pronto = pronto_path();
    let mut prober = Prober {
        private: quote!(#pronto::__private),
        in_place: idioms::may_return_closure(&method.sig),
        attrs: Vec::new(),
        variables: Vec::new(),
        probes: TokenStream::new(),
    };
    prober.visit_block_mut(&mut method.block);
    let (variables, body) = (prober.variables, &method.block);
    if !variables.is_empty() {
        let probes = unreachable(&prober.probes);
        let mut branch: syn::ExprIf = parse_quote!(if true {} else { #probes });
        branch.then_branch = body.clone();
        method.block.stmts = variables;
        method.block.stmts.push(Stmt::Expr(branch.into(), None));
    }
}

/// What becomes of the order of an expression's items.
#[derive(Clone)]
enum Fate {
    Kept,
    Lost,
    /// It depends on the type that this variable notes.
    Sink(Ident),
}

struct Prober {
    private: TokenStream,
    /// Probes cannot wait for the end of the body.
    in_place: bool,
    /// The `cfg`s and lint levels around the code in hand, which its probes must have too.
    attrs: Vec<Attribute>,
    variables: Vec<Stmt>,
    probes: TokenStream,
}

fn unreachable(code: &TokenStream) -> TokenStream {
    quote!(#[allow(unreachable_code, clippy::all)] { loop {} #code })
}

/// Puts unreachable code after `expr`, which is given the name of its value. As the subject of a
/// `match`, the expression's temporaries live as long as they did.
fn append(expr: &mut Expr, at: Span, code: impl FnOnce(&Ident) -> TokenStream) {
    let span = Span::mixed_site().located_at(at);
    let value = Ident::new("__value", span);
    let code = unreachable(&code(&value));
    let mut wrapper: syn::ExprMatch =
        parse_quote_spanned!(span=> match () { #value => { if false { #code } #value } });
    let attrs = match expr {
        Expr::MethodCall(syn::ExprMethodCall { attrs, .. })
        | Expr::Call(syn::ExprCall { attrs, .. })
        | Expr::ForLoop(syn::ExprForLoop { attrs, .. }) => {
            let is_outer = |attr: &mut Attribute| matches!(attr.style, AttrStyle::Outer);
            attrs.extract_if(.., is_outer).collect()
        }
        _ => Vec::new(),
    };
    *wrapper.expr = std::mem::replace(expr, Expr::PLACEHOLDER);
    *expr = match *wrapper.expr {
        Expr::ForLoop(_) => Expr::Match(syn::ExprMatch { attrs, ..wrapper }),
        // A bare `match` would end a statement that it starts, and the call did not.
        _ => Expr::Paren(syn::ExprParen {
            attrs,
            paren_token: syn::token::Paren(span),
            expr: Box::new(wrapper.into()),
        }),
    };
}

/// The token of an expression that a warning points at.
fn landmark(expr: &Expr) -> Span {
    match unborrowed(expr) {
        Expr::MethodCall(call) => call.method.span(),
        Expr::Field(field) => syn::spanned::Spanned::span(&field.member),
        Expr::Unary(unary) => landmark(&unary.expr),
        other => syn::spanned::Spanned::span(other),
    }
}

impl Prober {
    fn scoped(&mut self, visit: impl FnOnce(&mut Self)) {
        let (attrs, in_place) = (self.attrs.len(), self.in_place);
        visit(self);
        self.attrs.truncate(attrs);
        self.in_place = in_place;
    }

    fn variable(&mut self) -> Ident {
        let name = local(&format!("type{}", self.variables.len()));
        let attrs = &self.attrs;
        self.variables.push(parse_quote!(#(#attrs)* let #name;));
        name
    }

    fn type_of(&self, value: impl ToTokens) -> TokenStream {
        let private = &self.private;
        quote!(#private::TypeOf::value(&#value))
    }

    /// The code that belongs at an iteration over `source`.
    fn iteration(&mut self, source: impl ToTokens, fate: &Fate, at: Span) -> TokenStream {
        let (private, source) = (self.private.clone(), self.type_of(source));
        let sink = match fate {
            Fate::Kept => self.type_of(quote!(())),
            Fate::Sink(sink) if !self.in_place => sink.to_token_stream(),
            Fate::Sink(_) | Fate::Lost => return TokenStream::new(),
        };
        let iterate = quote_spanned!(at=> iterate);
        let probe = |source| quote!(#private::Order::between(#source, #sink).#iterate(););
        if self.in_place {
            return probe(source);
        }
        let variable = self.variable();
        let (attrs, probe) = (&self.attrs, probe(variable.to_token_stream()));
        self.probes.extend(quote!(#(#attrs)* #probe));
        quote!(#variable = #source;)
    }

    /// Probes the value of `expr`, whose parts have been visited.
    fn probe_value(&mut self, expr: &mut Expr, fate: &Fate) {
        if !matches!(fate, Fate::Lost) {
            let at = landmark(expr);
            append(expr, at, |value| self.iteration(value, fate, at));
        }
    }

    /// Visits what is handed over to be iterated, and returns code to go after what takes it.
    /// `is_loop` says that nothing expects a type of it.
    fn operand(&mut self, expr: &mut Expr, fate: &Fate, is_loop: bool) -> TokenStream {
        let place = unborrowed(expr);
        if let Some(root) = root(place) {
            return match !self.in_place || root == "self" {
                true => self.iteration(place, fate, landmark(place)),
                false => TokenStream::new(),
            };
        }
        let may_be_container = match peel(expr) {
            Expr::MethodCall(call) => {
                idioms::role(call) == Role::Other && (is_loop || call.args.is_empty())
            }
            Expr::Call(_) | Expr::Reference(_) | Expr::Try(_) => is_loop,
            _ => false,
        };
        self.expression(expr, fate, is_loop);
        if may_be_container && !self.in_place {
            self.probe_value(expr, fate);
        }
        TokenStream::new()
    }

    /// `is_known` says that the expression's type must be settled by now.
    fn expression(&mut self, expr: &mut Expr, fate: &Fate, is_known: bool) {
        self.scoped(|this| match expr {
            Expr::Paren(syn::ExprParen {
                attrs, expr: inner, ..
            })
            | Expr::Group(syn::ExprGroup {
                attrs, expr: inner, ..
            }) => {
                this.visit_attributes_mut(attrs);
                this.expression(inner, fate, is_known);
            }
            Expr::MethodCall(_) => this.method_call(expr, fate, is_known),
            Expr::ForLoop(each) => {
                this.visit_attributes_mut(&mut each.attrs);
                let fate = match idioms::keeps_to_its_item(&each.pat, &each.body) {
                    true => Fate::Lost,
                    false => Fate::Kept,
                };
                let after = this.operand(&mut each.expr, &fate, true);
                this.visit_block_mut(&mut each.body);
                if !after.is_empty() {
                    let at = each.for_token.span;
                    append(expr, at, |_| after);
                }
            }
            Expr::Call(call) if call.args.len() == 1 && is_from_iter(&call.func) => {
                this.visit_attributes_mut(&mut call.attrs);
                if this.in_place {
                    return this.expression(&mut call.args[0], &Fate::Lost, false);
                }
                let (sink, at) = (this.variable(), call.paren_token.span.join());
                let fate = fate.or_sink(&sink);
                let after = this.operand(&mut call.args[0], &fate, false);
                append(expr, at, |value| {
                    let ty = this.type_of(value);
                    quote!(#after #sink = #ty;)
                });
            }
            Expr::Closure(closure) => {
                this.in_place = true;
                this.expression(&mut closure.body, fate, false);
            }
            Expr::Async(block) => {
                this.in_place = true;
                this.visit_block_mut(&mut block.block);
            }
            Expr::Repeat(repeat) => {
                this.visit_attributes_mut(&mut repeat.attrs);
                this.visit_expr_mut(&mut repeat.expr);
            }
            Expr::Const(_) => {}
            _ => visit_mut::visit_expr_mut(this, expr),
        });
    }

    fn method_call(&mut self, expr: &mut Expr, fate: &Fate, is_known: bool) {
        let Expr::MethodCall(call) = expr else { return };
        self.visit_attributes_mut(&mut call.attrs);
        let (role, at) = (idioms::role(call), call.method.span());
        match role {
            Role::Source => {
                self.parts(call, &Fate::Kept);
                if is_known || !self.in_place {
                    self.probe_value(expr, fate);
                }
            }
            Role::Adapter if call.method == "chain" => {
                self.expression(&mut call.receiver, fate, true);
                self.expression(&mut call.args[0], fate, false);
            }
            Role::Adapter => self.parts(call, fate),
            Role::Flattens => {
                self.expression(&mut call.receiver, fate, true);
                for closure in &mut call.args {
                    self.expression(closure, fate, false);
                }
                if !self.in_place {
                    self.probe_value(expr, fate);
                }
            }
            Role::Forgets => match &mut *call.receiver {
                Expr::MethodCall(finder) if idioms::finds(finder) => {
                    let asks_if_any = call.method == "is_some" || call.method == "is_none";
                    self.parts(
                        finder,
                        if asks_if_any {
                            &Fate::Lost
                        } else {
                            &Fate::Kept
                        },
                    );
                }
                _ => self.parts(call, &Fate::Lost),
            },
            Role::Gathers if self.in_place => match idioms::gathers_in_order(call) {
                true => self.parts(call, &fate.or(Fate::Kept)),
                false => self.parts(call, &Fate::Lost),
            },
            Role::Gathers => {
                let sink = self.variable();
                self.parts(call, &fate.or_sink(&sink));
                append(expr, at, |value| {
                    let ty = self.type_of(value);
                    quote!(#sink = #ty;)
                });
            }
            Role::Extends if self.in_place || !is_place(&call.receiver) => {
                self.visit_expr_mut(&mut call.receiver);
                self.expression(&mut call.args[0], &Fate::Lost, false);
            }
            Role::Extends => {
                let (sink, ty) = (self.variable(), self.type_of(&call.receiver));
                let after = self.operand(&mut call.args[0], &Fate::Sink(sink.clone()), false);
                append(expr, at, |_| quote!(#after #sink = #ty;));
            }
            Role::Retains if !self.in_place && is_place(&call.receiver) => {
                let after = self.iteration(&call.receiver, &Fate::Kept, at);
                self.parts(call, &Fate::Kept);
                append(expr, at, |_| after);
            }
            Role::Retains | Role::Other => self.parts(call, &Fate::Kept),
        }
    }

    /// Visits a call's receiver, whose items have this fate, and its arguments.
    fn parts(&mut self, call: &mut ExprMethodCall, fate: &Fate) {
        self.expression(&mut call.receiver, fate, true);
        call.args.iter_mut().for_each(|it| self.visit_expr_mut(it));
    }
}

impl Fate {
    /// The fate of items that are gathered into a value with this fate.
    fn or(&self, otherwise: Self) -> Self {
        match self {
            Self::Lost => Self::Lost,
            _ => otherwise,
        }
    }

    fn or_sink(&self, sink: &Ident) -> Self {
        self.or(Self::Sink(sink.clone()))
    }
}

fn is_from_iter(function: &Expr) -> bool {
    matches!(function, Expr::Path(it) if it.path.segments.last().is_some_and(|last| last.ident == "from_iter"))
}

impl VisitMut for Prober {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        self.expression(expr, &Fate::Kept, false);
    }

    fn visit_block_mut(&mut self, block: &mut Block) {
        for at in 0..block.stmts.len() {
            let is_sorted =
                matches!(&block.stmts[at..], [this, next, ..] if idioms::is_sorted_by(this, next));
            self.scoped(|this| match &mut block.stmts[at] {
                Stmt::Local(syn::Local {
                    attrs,
                    init: Some(init),
                    ..
                }) if is_sorted => {
                    this.visit_attributes_mut(attrs);
                    this.expression(&mut init.expr, &Fate::Lost, false);
                }
                statement => this.visit_stmt_mut(statement),
            });
        }
    }

    fn visit_arm_mut(&mut self, arm: &mut syn::Arm) {
        self.scoped(|this| visit_mut::visit_arm_mut(this, arm));
    }

    fn visit_field_value_mut(&mut self, field: &mut syn::FieldValue) {
        self.scoped(|this| visit_mut::visit_field_value_mut(this, field));
    }

    /// A node's attributes are visited before the rest of it.
    fn visit_attribute_mut(&mut self, attr: &mut Attribute) {
        let copied = outer_attributes(std::slice::from_ref(attr), &["cfg", "cfg_attr", "allow"]);
        self.attrs.extend(copied);
        if attr.path().is_ident("expect") {
            // Only a probe in place can fulfil it.
            self.in_place = true;
        }
    }

    /// Other macros may quote their arguments, or take them for something else than expressions.
    fn visit_macro_mut(&mut self, call: &mut syn::Macro) {
        let known = ["format", "vec", "write", "writeln"];
        if known.iter().any(|name| call.path.is_ident(name))
            && let Ok(mut list) =
                call.parse_body_with(Punctuated::<Expr, Token![,]>::parse_terminated)
        {
            self.scoped(|this| {
                this.in_place = true;
                list.iter_mut().for_each(|it| this.visit_expr_mut(it));
            });
            call.tokens = list.into_token_stream();
        }
    }

    // These hold only constants, or code that cannot see the method's variables.
    fn visit_item_mut(&mut self, _: &mut syn::Item) {}
    fn visit_pat_mut(&mut self, _: &mut syn::Pat) {}
    fn visit_type_mut(&mut self, _: &mut syn::Type) {}
    fn visit_generic_argument_mut(&mut self, _: &mut syn::GenericArgument) {}
}
