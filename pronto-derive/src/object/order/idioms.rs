//! What the spelling of an expression says about the order of items.

use syn::visit::{self, Visit};
use syn::{BinOp, Block, Expr, ExprMethodCall, GenericArgument, Ident, Pat, Stmt, UnOp};

use crate::syntax::{identifiers, last_segment};

/// What a method does with the order of items, going by its name.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Starts an iteration, which is in hash order if its type says so.
    Source,
    /// Treats each item alike, so the order matters if it does to what follows.
    Adapter,
    /// An adapter that is also the source of each item's own items.
    Flattens,
    /// Gives the same in any order.
    Forgets,
    /// Gives the same in any order if the type of its result is right.
    Gathers,
    /// Puts its argument's items into its receiver.
    Extends,
    /// Shows its receiver's items to a closure.
    Retains,
    Other,
}

pub fn role(call: &ExprMethodCall) -> Role {
    match (call.method.to_string().as_str(), call.args.len()) {
        ("iter" | "iter_mut" | "into_iter" | "drain" | "keys" | "into_keys", 0)
        | ("values" | "values_mut" | "into_values", 0) => Role::Source,
        // The wrapper would keep an expected type from these arguments, so they must not need one.
        ("difference" | "intersection" | "symmetric_difference" | "union", 1)
            if is_place(unborrowed(&call.args[0])) =>
        {
            Role::Source
        }
        ("extract_if", 1) => Role::Source,
        ("cloned" | "copied", 0) | ("map" | "filter" | "filter_map" | "chain", 1) => Role::Adapter,
        ("flatten", 0) | ("flat_map", 1) => Role::Flattens,
        ("count" | "len" | "min" | "max" | "sorted" | "sorted_unstable", 0)
        | ("any" | "all", 1) => Role::Forgets,
        ("is_some" | "is_none", 0) => Role::Forgets,
        ("collect" | "sum" | "product", 0) => Role::Gathers,
        ("extend", 1) => Role::Extends,
        ("retain", 1) if call.args.iter().all(has_effects) => Role::Retains,
        _ => Role::Other,
    }
}

/// Whether the call only finds an item, as in `.next().is_some()`.
pub fn finds(call: &ExprMethodCall) -> bool {
    call.method == "next" || call.method == "find"
}

/// Whether a turbofish names a result that depends on the order.
pub fn gathers_in_order(call: &ExprMethodCall) -> bool {
    let ordered = ["Vec", "VecDeque", "String", "f32", "f64"];
    let named = call.turbofish.as_ref().and_then(|list| list.args.first());
    matches!(named, Some(GenericArgument::Type(ty))
        if last_segment(ty).is_some_and(|last| ordered.iter().any(|name| last.ident == name)))
}

/// Whether the method may end in a closure that takes its signature from an `impl Trait` result. The
/// compiler would not pass that signature into a branch.
pub fn may_return_closure(signature: &syn::Signature) -> bool {
    let syn::ReturnType::Type(_, ty) = &signature.output else {
        return false;
    };
    let is_iterator = |name: &Ident| name.to_string().ends_with("Iterator");
    matches!(crate::syntax::peel(ty), syn::Type::ImplTrait(_))
        && !identifiers(ty)
            .first_chunk()
            .is_some_and(|[_, name]| is_iterator(name))
}

/// Looks through parentheses and the invisible groups that `macro_rules!` leaves.
pub fn peel(expr: &Expr) -> &Expr {
    match expr {
        Expr::Group(group) => peel(&group.expr),
        Expr::Paren(paren) => peel(&paren.expr),
        _ => expr,
    }
}

/// The `x` of `&x` or `&mut x`.
pub fn unborrowed(expr: &Expr) -> &Expr {
    match peel(expr) {
        Expr::Reference(reference) if reference.attrs.is_empty() => peel(&reference.expr),
        other => other,
    }
}

/// The variable that a path of fields and dereferences starts from.
pub fn root(expr: &Expr) -> Option<&Ident> {
    match peel(expr) {
        Expr::Path(path) if path.attrs.is_empty() && path.qself.is_none() => {
            // A name such as `None` may be generic, and a second mention would have no type.
            let is_variable = |name: &&Ident| !name.to_string().starts_with(char::is_uppercase);
            path.path.get_ident().filter(is_variable)
        }
        Expr::Field(field) if field.attrs.is_empty() => root(&field.base),
        Expr::Unary(unary) if unary.attrs.is_empty() && matches!(unary.op, UnOp::Deref(_)) => {
            root(&unary.expr)
        }
        _ => None,
    }
}

/// Whether the expression can be written a second time, with the same type.
pub fn is_place(expr: &Expr) -> bool {
    root(expr).is_some()
}

/// The left and right of an assignment, plain or compound.
fn assignment(expr: &Expr) -> Option<(&Expr, &Expr)> {
    use BinOp::*;
    match expr {
        Expr::Assign(assign) => Some((&assign.left, &assign.right)),
        Expr::Binary(binary) => matches!(
            binary.op,
            AddAssign(_)
                | SubAssign(_)
                | MulAssign(_)
                | DivAssign(_)
                | RemAssign(_)
                | BitAndAssign(_)
                | BitOrAssign(_)
                | BitXorAssign(_)
                | ShlAssign(_)
                | ShrAssign(_)
        )
        .then_some((&binary.left, &binary.right)),
        _ => None,
    }
}

fn contains(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    struct Finder<F>(F, bool);

    impl<F: Fn(&Expr) -> bool> Visit<'_> for Finder<F> {
        fn visit_expr(&mut self, expr: &Expr) {
            self.1 |= (self.0)(expr);
            visit::visit_expr(self, expr);
        }
    }

    let mut finder = Finder(test, false);
    finder.visit_expr(expr);
    finder.1
}

/// Whether it is a closure that plainly carries something from one item to the next.
fn has_effects(expr: &Expr) -> bool {
    let Expr::Closure(closure) = peel(expr) else {
        return false;
    };
    let own = identifiers(&closure.inputs);
    let is_outer = |place: &Expr| root(place).is_some_and(|name| !own.contains(name));
    contains(&closure.body, |expr| match expr {
        Expr::MethodCall(call) => {
            let name = call.method.to_string();
            (name.starts_with("push") || name.starts_with("pop")) && is_outer(&call.receiver)
        }
        Expr::Call(call) => identifiers(&call.func).iter().any(|name| name == "random"),
        _ => assignment(expr).is_some_and(|(left, _)| is_outer(left)),
    })
}

/// Whether a loop only assigns to the item in hand, as `for n in counts.values_mut() { *n = 0 }` does.
pub fn keeps_to_its_item(pattern: &Pat, body: &Block) -> bool {
    let own = identifiers(pattern);
    let acts = |expr: &Expr| {
        use Expr::{Binary, Cast, Field, Group, Lit, Paren, Path, Unary};
        let computes = matches!(
            expr,
            Binary(_) | Cast(_) | Field(_) | Group(_) | Lit(_) | Paren(_) | Path(_) | Unary(_)
        );
        !computes || assignment(expr).is_some()
    };
    body.stmts.iter().all(|statement| {
        let Stmt::Expr(expr, _) = statement else {
            return false;
        };
        assignment(expr).is_some_and(|(left, right)| {
            root(left).is_some_and(|name| own.contains(name)) && !contains(right, acts)
        })
    })
}

/// Whether `next` sorts all of what `statement` declares. A sort by key may leave ties as they were.
pub fn is_sorted_by(statement: &Stmt, next: &Stmt) -> bool {
    let (Stmt::Local(local), Stmt::Expr(Expr::MethodCall(call), _)) = (statement, next) else {
        return false;
    };
    let pattern = match &local.pat {
        Pat::Type(typed) => &typed.pat,
        other => other,
    };
    (call.method == "sort" || call.method == "sort_unstable")
        && matches!(pattern, Pat::Ident(name) if root(&call.receiver) == Some(&name.ident))
}
