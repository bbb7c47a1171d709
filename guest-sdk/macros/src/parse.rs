//! Reads an `impl` block, and says in plain words what is wrong with it.

use std::collections::BTreeMap;

use heck::ToKebabCase;
use proc_macro2::TokenStream;
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::parse::Parser;
use syn::visit_mut::VisitMut;
use syn::{
    Attribute, Error, FnArg, Ident, ImplItem, ImplItemFn, ItemImpl, Pat, Result, ReturnType, Type,
    parse_quote,
};

/// The attributes that give a function its role.
const MARKS: &[(&str, Role)] = &[
    ("alarm", Role::Alarm),
    ("run", Role::Run),
    ("tool", Role::Tool),
    ("step", Role::Step),
    ("on_open", Role::Socket("open")),
    ("on_message", Role::Socket("message")),
    ("on_close", Role::Socket("close")),
];

pub struct Class {
    pub ty: Type,
    pub ident: Ident,
    pub name: String,
    pub functions: Vec<Function>,
    pub options: ClassOptions,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Method,
    Alarm,
    Run,
    /// A tool without `self`. One with it is a method that has the option `tool`.
    Tool,
    /// What a flow's node can run.
    Step,
    /// The handler of that event of a socket.
    Socket(&'static str),
}

#[derive(Default)]
pub struct ClassOptions {
    name: Option<String>,
    pub facts: Vec<Type>,
    pub projections: Vec<Type>,
    /// The functions that migrate its fields, in order.
    pub migrations: Vec<syn::Path>,
}

pub struct Function {
    pub role: Role,
    pub ident: Ident,
    pub name: String,
    pub docs: String,
    /// Whether it takes `&mut self`.
    pub mutates: bool,
    pub inputs: Vec<Input>,
    pub output: Type,
    pub fallible: bool,
    /// What its mark has in parentheses: each option's name, and its value or else nothing.
    pub options: BTreeMap<String, String>,
}

pub enum Input {
    Context,
    /// Something that the event brings, such as its socket.
    Given,
    Argument(Ident, Box<Type>),
}

impl Class {
    pub fn with_role(&self, role: Role) -> impl Iterator<Item = &Function> {
        self.functions
            .iter()
            .filter(move |function| function.role == role)
    }
}

impl Function {
    pub fn arguments(&self) -> (Vec<&Ident>, Vec<&Type>) {
        let arguments = self.inputs.iter().filter_map(|input| match input {
            Input::Argument(name, ty) => Some((name, &**ty)),
            Input::Context | Input::Given => None,
        });
        arguments.unzip()
    }

    /// The type that a caller gets.
    pub fn value(&self) -> Type {
        let output = &self.output;
        if self.fallible {
            parse_quote!(<#output as ::torpor_sdk::__private::Fallible>::Value)
        } else {
            output.clone()
        }
    }
}

pub fn misuse<T>(at: impl ToTokens, message: &str) -> Result<T> {
    Err(Error::new_spanned(at, message))
}

/// Also takes the role marks off `block`, even if it fails, so that they cause no second error.
pub fn class(options: TokenStream, block: &mut ItemImpl) -> Result<Class> {
    let mut marked = Vec::new();
    for item in &mut block.items {
        let ImplItem::Fn(function) = item else {
            continue;
        };
        let mark = |attribute: &Attribute| {
            MARKS
                .iter()
                .find(|(name, _)| attribute.path().is_ident(name))
        };
        let role = function
            .attrs
            .iter()
            .find_map(|attribute| Some((mark(attribute)?.1, Some(attribute.clone()))));
        function.attrs.retain(|attribute| mark(attribute).is_none());
        let public = matches!(function.vis, syn::Visibility::Public(_));
        marked.extend(
            role.or(public.then_some((Role::Method, None)))
                .map(|role| (role, function.clone())),
        );
    }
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
    let mut functions = Vec::<Function>::new();
    for ((role, mark), mut item) in marked {
        NameSelf(&ty).visit_signature_mut(&mut item.sig);
        let mut options = mark_options(role, mark.as_ref())?;
        options.extend((role == Role::Tool).then(|| ("tool".into(), String::new())));
        let role = if role == Role::Tool && item.sig.receiver().is_some() {
            Role::Method
        } else {
            role
        };
        let function = Function {
            options,
            ..function(role, &item)?
        };
        if function.options.contains_key("inbox") {
            if !function.arguments().0.is_empty() {
                return misuse(
                    &item.sig.inputs,
                    "a message starts this run, so it takes no arguments",
                );
            }
            if functions
                .iter()
                .any(|other| other.options.contains_key("inbox"))
            {
                return misuse(
                    &item.sig.ident,
                    "an actor has one inbox, so only one run can drain it",
                );
            }
        }
        if functions
            .iter()
            .any(|other| other.role == role && (role == Role::Alarm || other.name == function.name))
        {
            let clash = match role {
                Role::Alarm => {
                    "an actor has one alarm, so only one function can be marked #[alarm]"
                }
                Role::Socket(_) => "another function handles the same event; keep one",
                _ => "another function has the same name in kebab-case; rename one",
            };
            return misuse(&item.sig.ident, clash);
        }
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

fn mark_options(role: Role, mark: Option<&Attribute>) -> Result<BTreeMap<String, String>> {
    let known: &[&str] = match role {
        Role::Run => &["inbox"],
        Role::Tool => &["repeatable", "read_only"],
        Role::Step => &["at_most_once"],
        _ => &[],
    };
    let mut options = BTreeMap::new();
    let Some(mark) = mark.filter(|mark| !matches!(mark.meta, syn::Meta::Path(_))) else {
        return Ok(options);
    };
    mark.parse_nested_meta(|option| {
        let Some(name) = known.iter().find(|name| option.path.is_ident(name)) else {
            return Err(option.error(format!(
                "this mark has no such option; its options are {known:?}"
            )));
        };
        let value = if option.input.peek(syn::Token![=]) {
            option.value()?.parse::<syn::LitStr>()?.value()
        } else {
            String::new()
        };
        options.insert((*name).into(), value);
        Ok(())
    })?;
    Ok(options)
}

impl ClassOptions {
    pub fn name_or(&self, ident: &Ident) -> String {
        self.name
            .clone()
            .unwrap_or_else(|| ident.unraw().to_string().to_kebab_case())
    }
}

/// Reads `name = "..."`, and those of the lists that the macro takes.
pub fn class_options(tokens: TokenStream, lists: &[&str]) -> Result<ClassOptions> {
    let mut options = ClassOptions::default();
    syn::meta::parser(|option| {
        if let Some(list) = lists.iter().find(|list| option.path.is_ident(list)) {
            let types;
            syn::parenthesized!(types in option.input);
            if *list == "migrations" {
                options.migrations.extend(
                    types.parse_terminated(
                        <syn::Path as syn::parse::Parse>::parse,
                        syn::Token![,],
                    )?,
                );
                return Ok(());
            }
            let list = if *list == "facts" {
                &mut options.facts
            } else {
                &mut options.projections
            };
            list.extend(
                types.parse_terminated(<Type as syn::parse::Parse>::parse, syn::Token![,])?,
            );
            return Ok(());
        }
        if !option.path.is_ident("name") {
            let others: String = lists.iter().map(|list| format!(", `{list}(..)`")).collect();
            return Err(option.error(format!(
                "the options here are `name = \"its-name\"`{others}"
            )));
        }
        let given: syn::LitStr = option.value()?.parse()?;
        if given.value().is_empty() || given.value() != given.value().to_kebab_case() {
            return misuse(&given, "a name must be kebab-case, as in \"rate-limiter\"");
        }
        options.name = Some(given.value());
        Ok(())
    })
    .parse2(tokens)?;
    Ok(options)
}

fn function(role: Role, item: &ImplItemFn) -> Result<Function> {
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
    let mutates = match signature.receiver() {
        Some(receiver) if role == Role::Run => {
            return misuse(
                receiver,
                "a run does not hold its actor, so take `&Run` in place of `self`; reach the actor with `run.own::<Self>()`",
            );
        }
        None if matches!(role, Role::Run | Role::Tool | Role::Step) => false,
        Some(receiver) if role == Role::Step => {
            return misuse(
                receiver,
                "a step has no `self`; reach the actor with a `call` node",
            );
        }
        Some(receiver) if receiver.reference.is_some() => receiver.mutability.is_some(),
        Some(receiver) => {
            return misuse(
                receiver,
                "take `&self` or `&mut self`: the actor lives on after the call",
            );
        }
        None => {
            return misuse(
                &signature.ident,
                "a method needs `&self` or `&mut self`; remove `pub` if this is a helper",
            );
        }
    };
    let typed = signature.inputs.iter().filter_map(|input| {
        if let FnArg::Typed(typed) = input {
            Some(typed)
        } else {
            None
        }
    });
    let inputs = typed
        .map(|typed| input(role, typed))
        .collect::<Result<_>>()?;
    let output = match &signature.output {
        ReturnType::Default => parse_quote!(()),
        ReturnType::Type(_, ty) if matches!(**ty, Type::Reference(_) | Type::ImplTrait(_)) => {
            return misuse(
                ty,
                "return an owned value of a named type, such as `String` or `Vec<T>`",
            );
        }
        ReturnType::Type(_, ty) => (**ty).clone(),
    };
    let fallible = last_ident(&output).is_some_and(|ident| ident == "Result");
    let ident = signature.ident.clone();
    let docs = docs(&item.attrs);
    Ok(Function {
        role,
        name: if let Role::Socket(event) = role {
            event.into()
        } else {
            ident.unraw().to_string().to_kebab_case()
        },
        ident,
        docs,
        mutates,
        inputs,
        output,
        fallible,
        options: BTreeMap::new(),
    })
}

fn input(role: Role, typed: &syn::PatType) -> Result<Input> {
    let own = match role {
        Role::Run => "Run",
        Role::Tool | Role::Step => "ToolContext",
        _ => "Context",
    };
    let is_other =
        |name: String| name != own && ["Run", "ToolContext", "Context"].contains(&&*name);
    let is_context = |ty: &Type| last_ident(ty).is_some_and(|ident| ident == own);
    match (&*typed.ty, &*typed.pat) {
        (Type::Reference(to), _) if type_name(&to.elem).is_some_and(is_other) => misuse(
            to,
            "a function marked #[run] takes `&Run`, a #[step] or a #[tool] without `self` `&ToolContext`, and any other `&Context`",
        ),
        (Type::Reference(to), _) if is_context(&to.elem) && to.mutability.is_none() => {
            Ok(Input::Context)
        }
        (Type::Reference(to), _) if is_context(&to.elem) => {
            misuse(to, &format!("take this as `&{own}`, without `mut`"))
        }
        (ty, _) if is_context(ty) => misuse(ty, &format!("take this by reference, as `&{own}`")),
        (ty, _)
            if matches!(
                (role, type_name(ty).as_deref()),
                (Role::Socket(_), Some("Socket"))
                    | (Role::Socket("message"), Some("Frame"))
                    | (Role::Socket("close"), Some("Closed"))
            ) =>
        {
            Ok(Input::Given)
        }
        _ if role == Role::Socket("message") => misuse(
            typed,
            "this handler can take `&Context`, `Socket` and `Frame`",
        ),
        _ if role == Role::Socket("close") => misuse(
            typed,
            "this handler can take `&Context`, `Socket` and `Closed`",
        ),
        _ if role == Role::Alarm => misuse(
            typed,
            "an alarm handler takes no arguments; keep what it needs in the actor's fields",
        ),
        (ty @ (Type::Reference(_) | Type::ImplTrait(_)), _) => misuse(
            ty,
            "arguments arrive as JSON, so take an owned type, such as `String` for `&str` or `Vec<T>` for `&[T]`",
        ),
        (ty, Pat::Ident(name)) => Ok(Input::Argument(name.ident.clone(), Box::new(ty.clone()))),
        (_, pattern) => misuse(
            pattern,
            "give this argument a plain name: callers pass it by that name",
        ),
    }
}

fn type_name(ty: &Type) -> Option<String> {
    last_ident(ty).map(Ident::to_string)
}

pub fn last_ident(ty: &Type) -> Option<&Ident> {
    match ty {
        Type::Path(path) => path.path.segments.last().map(|segment| &segment.ident),
        Type::Group(group) => last_ident(&group.elem),
        _ => None,
    }
}

fn docs(attributes: &[Attribute]) -> String {
    let lines = attributes
        .iter()
        .filter(|attribute| attribute.path().is_ident("doc"))
        .filter_map(|attribute| {
            let text: syn::LitStr = syn::parse2(
                attribute
                    .meta
                    .require_name_value()
                    .ok()?
                    .value
                    .to_token_stream(),
            )
            .ok()?;
            Some(text.value().trim().to_owned())
        });
    lines.collect::<Vec<_>>().join("\n")
}

/// Replaces `Self`, since the types are used outside the `impl` block too.
struct NameSelf<'a>(&'a Type);

impl VisitMut for NameSelf<'_> {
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
