//! Checks that a function's signature suits its role, and reads its inputs and its output.

use std::collections::BTreeMap;

use syn::{FnArg, ImplItemFn, Pat, PatType, Result, ReturnType, Signature, Type, parse_quote};

use crate::model::{Function, Input, Role};
use crate::syntax::{docs, kebab_case, last_ident, misuse, type_name};

const CONTEXT_TYPES: [&str; 3] = ["Run", "ToolContext", "Context"];

pub fn function(
    role: Role,
    options: BTreeMap<String, String>,
    item: &ImplItemFn,
) -> Result<Function> {
    let signature = &item.sig;
    if let Some(keyword) = &signature.asyncness {
        return misuse(
            keyword,
            "remove `async`: calls in a guest simply block, and the host runs other work meanwhile",
        );
    }
    if !signature.generics.params.is_empty() {
        return misuse(
            &signature.generics,
            "this cannot be generic, since its arguments arrive as JSON; name the types",
        );
    }
    let mutates = takes_mut_self(role, signature)?;
    let mut inputs = Vec::new();
    for parameter in &signature.inputs {
        if let FnArg::Typed(typed) = parameter {
            inputs.push(input(role, typed)?);
        }
    }
    let output = output_type(&signature.output)?;
    let fallible = last_ident(&output).is_some_and(|ident| ident == "Result");
    let name = match role {
        Role::Socket(event) => event.into(),
        _ => kebab_case(&signature.ident),
    };
    Ok(Function {
        role,
        ident: signature.ident.clone(),
        name,
        docs: docs(&item.attrs),
        mutates,
        inputs,
        output,
        fallible,
        options,
    })
}

/// Whether the function takes `&mut self`. Fails if its receiver does not suit its role.
fn takes_mut_self(role: Role, signature: &Signature) -> Result<bool> {
    let Some(receiver) = signature.receiver() else {
        if matches!(role, Role::Run | Role::Tool | Role::Step) {
            return Ok(false);
        }
        return misuse(
            &signature.ident,
            "a method needs `&self` or `&mut self`; remove `pub` if this is a helper",
        );
    };
    let message = match role {
        Role::Run => {
            "a run does not hold its actor, so take `&Run` in place of `self`; \
             reach the actor with `run.own::<Self>()`"
        }
        Role::Step => "a step has no `self`; reach the actor with a `call` node",
        _ if receiver.reference.is_some() => return Ok(receiver.mutability.is_some()),
        _ => "take `&self` or `&mut self`: the actor lives on after the call",
    };
    misuse(receiver, message)
}

fn output_type(output: &ReturnType) -> Result<Type> {
    let ReturnType::Type(_, ty) = output else {
        return Ok(parse_quote!(()));
    };
    if matches!(**ty, Type::Reference(_) | Type::ImplTrait(_)) {
        return misuse(
            ty,
            "return an owned value of a named type, such as `String` or `Vec<T>`",
        );
    }
    Ok((**ty).clone())
}

fn input(role: Role, parameter: &PatType) -> Result<Input> {
    let ty = &*parameter.ty;
    if is_context(role, ty)? {
        return Ok(Input::Context);
    }
    match (role, type_name(ty).as_deref()) {
        (Role::Socket(_), Some("Socket"))
        | (Role::Socket("message"), Some("Frame"))
        | (Role::Socket("close"), Some("Closed")) => Ok(Input::EventValue),
        (Role::Socket("message"), _) => misuse(
            parameter,
            "this handler can take `&Context`, `Socket` and `Frame`",
        ),
        (Role::Socket("close"), _) => misuse(
            parameter,
            "this handler can take `&Context`, `Socket` and `Closed`",
        ),
        (Role::Alarm, _) => misuse(
            parameter,
            "an alarm handler takes no arguments; keep what it needs in the actor's fields",
        ),
        _ => argument(parameter),
    }
}

/// Whether a parameter of this type is the role's context. Fails if it is the context of another
/// role, or is not taken by shared reference.
fn is_context(role: Role, ty: &Type) -> Result<bool> {
    let expected = match role {
        Role::Run => "Run",
        Role::Tool | Role::Step => "ToolContext",
        _ => "Context",
    };
    let Type::Reference(reference) = ty else {
        if type_name(ty).is_some_and(|name| name == expected) {
            return misuse(ty, &format!("take this by reference, as `&{expected}`"));
        }
        return Ok(false);
    };
    let name = type_name(&reference.elem).unwrap_or_default();
    if !CONTEXT_TYPES.contains(&name.as_str()) {
        return Ok(false);
    }
    if name != expected {
        return misuse(
            reference,
            "a function marked #[run] takes `&Run`, a #[step] or a #[tool] without `self` \
             `&ToolContext`, and any other `&Context`",
        );
    }
    if reference.mutability.is_some() {
        return misuse(
            reference,
            &format!("take this as `&{expected}`, without `mut`"),
        );
    }
    Ok(true)
}

/// A parameter that callers pass as JSON, by its name.
fn argument(parameter: &PatType) -> Result<Input> {
    let PatType { pat, ty, .. } = parameter;
    if matches!(**ty, Type::Reference(_) | Type::ImplTrait(_)) {
        return misuse(
            ty,
            "arguments arrive as JSON, so take an owned type, \
             such as `String` for `&str` or `Vec<T>` for `&[T]`",
        );
    }
    let Pat::Ident(name) = &**pat else {
        return misuse(
            pat,
            "give this argument a plain name: callers pass it by that name",
        );
    };
    Ok(Input::Argument(name.ident.clone(), ty.clone()))
}
