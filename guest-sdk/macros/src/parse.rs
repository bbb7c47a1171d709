//! Reads an `impl` block, and says in plain words what is wrong with it.

use std::collections::BTreeMap;

use proc_macro2::TokenStream;
use syn::visit_mut::VisitMut;
use syn::{Attribute, ImplItem, ImplItemFn, ItemImpl, Result, Signature, Type, Visibility};

use crate::model::{Class, Function, Role};
use crate::options::{class_options, function_options};
use crate::signature;
use crate::syntax::{last_ident, misuse};

/// The attributes that give a function its role.
const ROLE_ATTRIBUTES: &[(&str, Role)] = &[
    ("alarm", Role::Alarm),
    ("run", Role::Run),
    ("tool", Role::Tool),
    ("step", Role::Step),
    ("on_open", Role::Socket("open")),
    ("on_message", Role::Socket("message")),
    ("on_close", Role::Socket("close")),
];

/// A function that the class exposes, before its signature is checked.
struct Exposed {
    role: Role,
    /// The attribute that gave it its role. A plain `pub fn` has none.
    attribute: Option<Attribute>,
    item: ImplItemFn,
}

/// Parses a class. The role attributes are removed from `block` even on failure, so that they cause
/// no second error.
pub fn class(options: TokenStream, block: &mut ItemImpl) -> Result<Class> {
    let exposed = take_roles(block);
    if let Some((_, path, _)) = &block.trait_ {
        return misuse(
            path,
            "#[actor] goes on the type's own `impl` block, not on that of a trait",
        );
    }
    if !block.generics.params.is_empty() {
        return misuse(
            &block.generics,
            "an actor cannot be generic; give each class a type of its own",
        );
    }
    let ty = (*block.self_ty).clone();
    let Some(ident) = last_ident(&ty).cloned() else {
        return misuse(ty, "an actor must be a struct or an enum");
    };
    let options = class_options(options, &["facts", "projections", "migrations"])?;
    let name = options.name_or(&ident);
    let mut functions = Vec::new();
    for mut exposed in exposed {
        ReplaceSelf(&ty).visit_signature_mut(&mut exposed.item.sig);
        let function = parse_function(&exposed)?;
        check_conflicts(&function, &exposed.item.sig, &functions)?;
        functions.push(function);
    }
    if functions.is_empty() {
        return misuse(
            &ident,
            "this actor has nothing to call; mark its methods `pub`",
        );
    }
    Ok(Class {
        ty,
        ident,
        name,
        functions,
        options,
    })
}

fn role_of(attribute: &Attribute) -> Option<Role> {
    let (_, role) = ROLE_ATTRIBUTES
        .iter()
        .find(|(name, _)| attribute.path().is_ident(name))?;
    Some(*role)
}

/// Removes the role attributes from `block`, and returns the functions that had one or are `pub`.
fn take_roles(block: &mut ItemImpl) -> Vec<Exposed> {
    let mut exposed = Vec::new();
    for item in &mut block.items {
        let ImplItem::Fn(function) = item else {
            continue;
        };
        let attribute = function
            .attrs
            .iter()
            .find(|attribute| role_of(attribute).is_some())
            .cloned();
        function
            .attrs
            .retain(|attribute| role_of(attribute).is_none());
        let role = match attribute.as_ref().and_then(role_of) {
            Some(role) => role,
            None if matches!(function.vis, Visibility::Public(_)) => Role::Method,
            None => continue,
        };
        exposed.push(Exposed {
            role,
            attribute,
            item: function.clone(),
        });
    }
    exposed
}

fn parse_function(exposed: &Exposed) -> Result<Function> {
    let mut role = exposed.role;
    let known: &[&str] = match role {
        Role::Run => &["inbox"],
        Role::Tool => &["repeatable", "read_only", "confirm"],
        Role::Step => &["at_most_once"],
        _ => &[],
    };
    let mut options = match &exposed.attribute {
        Some(attribute) => function_options(attribute, known)?,
        None => BTreeMap::new(),
    };
    if role == Role::Tool {
        options.insert("tool".into(), String::new());
        if exposed.item.sig.receiver().is_some() {
            role = Role::Method;
        }
    }
    signature::function(role, options, &exposed.item)
}

/// Fails if `function` misuses the inbox, or claims a name or an event that one of `earlier` has.
fn check_conflicts(function: &Function, signature: &Signature, earlier: &[Function]) -> Result<()> {
    if function.has_option("inbox") {
        let (arguments, _) = function.arguments();
        if !arguments.is_empty() {
            return misuse(
                &signature.inputs,
                "a message starts this run, so it takes no arguments",
            );
        }
        if earlier.iter().any(|other| other.has_option("inbox")) {
            return misuse(
                &signature.ident,
                "an actor has one inbox, so only one run can drain it",
            );
        }
    }
    let role = function.role;
    let conflicts = |other: &Function| {
        other.role == role && (role == Role::Alarm || other.name == function.name)
    };
    if !earlier.iter().any(conflicts) {
        return Ok(());
    }
    let message = match role {
        Role::Alarm => "an actor has one alarm, so only one function can be marked #[alarm]",
        Role::Socket(_) => "another function handles the same event; keep one",
        _ => "another function has the same name in kebab-case; rename one",
    };
    misuse(&signature.ident, message)
}

/// Replaces `Self` with the actor's type, since the types of a signature are used outside the
/// `impl` block too.
struct ReplaceSelf<'a>(&'a Type);

impl VisitMut for ReplaceSelf<'_> {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        match ty {
            Type::Path(path) if path.path.is_ident("Self") => *ty = self.0.clone(),
            _ => syn::visit_mut::visit_type_mut(self, ty),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_misuse_is_explained() {
        for (source, advice) in [
            ("impl Tr for A { }", "not on that of a trait"),
            ("impl<T> A<T> { }", "cannot be generic"),
            ("impl A { fn f(&self) {} }", "mark its methods `pub`"),
            ("impl A { pub async fn f(&self) {} }", "remove `async`"),
            ("impl A { pub fn f<T>(&self, t: T) {} }", "name the types"),
            (
                "impl A { pub fn f(self) {} }",
                "take `&self` or `&mut self`",
            ),
            ("impl A { pub fn new() -> Self {} }", "remove `pub`"),
            (
                "impl A { pub fn f(&self, name: &str) {} }",
                "`String` for `&str`",
            ),
            (
                "impl A { pub fn f(&self, (a, b): (u8, u8)) {} }",
                "plain name",
            ),
            (
                "impl A { pub fn f(&self, ctx: Context) {} }",
                "by reference",
            ),
            (
                "impl A { pub fn f(&self, ctx: &mut Context) {} }",
                "without `mut`",
            ),
            (
                "impl A { pub fn f(&self) -> &str {} }",
                "return an owned value",
            ),
            (
                "impl A { pub fn a_b(&self) {} pub fn a__b(&self) {} }",
                "same name",
            ),
            (
                "impl A { #[alarm] fn f(&self, n: u8) {} }",
                "takes no arguments",
            ),
            (
                "impl A { #[alarm] fn f(&self) {} #[alarm] fn g(&self) {} }",
                "only one function",
            ),
            ("impl A { #[run] fn f(&self) {} }", "in place of `self`"),
            (
                "impl A { pub fn f(&self, run: &Run) {} }",
                "marked #[run] takes `&Run`",
            ),
            (
                "impl A { #[run(outbox)] fn f(run: &Run) {} }",
                "no such option",
            ),
            (
                "impl A { #[run(inbox)] fn f(run: &Run, n: u8) {} }",
                "takes no arguments",
            ),
            (
                "impl A { #[run(inbox)] fn f() {} #[run(inbox)] fn g() {} }",
                "one inbox",
            ),
        ] {
            let error = class(TokenStream::new(), &mut syn::parse_str(source).unwrap())
                .err()
                .expect(source);
            assert!(error.to_string().contains(advice), "{source}: {error}");
        }
    }
}
