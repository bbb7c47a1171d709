//! Generates a class's entry in the component's registry.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::Type;
use syn::spanned::Spanned;

use crate::model::{Class, Function, Input, Role};

pub fn generate(class: &Class) -> TokenStream {
    let Class { ty, name, .. } = class;
    let handlers_of = |role: Role| {
        let handlers = class
            .with_role(role)
            .map(|function| handler(class, function));
        quote!(&[#(#handlers),*])
    };
    let methods = handlers_of(Role::Method);
    let alarm = handlers_of(Role::Alarm);
    let runs = handlers_of(Role::Run);
    let inbox = class.with_option("inbox").map(|run| &run.name);
    let socket = class
        .functions
        .iter()
        .filter(|function| matches!(function.role, Role::Socket(_)))
        .map(|function| handler(class, function));
    let tools = class.with_option("tool").map(|function| {
        let handler = handler(class, function);
        let options = function.options.keys();
        quote!((#handler, &[#(#options),*]))
    });
    let steps = class.with_role(Role::Step).map(|function| {
        let handler = handler(class, function);
        let repeatable = !function.has_option("at_most_once");
        quote!((#handler, #repeatable))
    });
    let facts = class.options.facts.iter().map(
        |fact| quote!((<#fact as ::torpor_sdk::FactKind>::KIND, __sdk::output_schema::<#fact>)),
    );
    let projections = &class.options.projections;
    let value = quote!(__sdk::Class {
        name: #name,
        methods: #methods,
        alarm: #alarm,
        runs: #runs,
        inbox: &[#(#inbox),*],
        socket: &[#(#socket),*],
        tools: &[#(#tools),*],
        steps: &[#(#steps),*],
        facts: &[#(#facts),*],
        projections: &[#(__sdk::Reducer::of::<#projections>()),*],
    });
    let registration = register(quote!(__sdk::Class), value);
    quote! {
        #registration
        const _: fn(&#ty) = |actor| ::torpor_sdk::__private::check_fields(actor);
    }
}

/// Puts a value in the component's registry. Its type and its expression can name `__sdk`.
pub fn register(ty: TokenStream, value: TokenStream) -> TokenStream {
    quote! {
        const _: () = {
            use ::torpor_sdk::__private as __sdk;

            static ITEM: #ty = #value;

            extern "C" fn register() {
                __sdk::register(&ITEM);
            }

            // A constructor, which runs before the component's first export does.
            #[used]
            #[cfg_attr(target_family = "wasm", unsafe(link_section = ".init_array"))]
            static REGISTER: extern "C" fn() = register;
        };
    }
}

/// An expression that calls the function, and evaluates to the SDK's `Result`.
fn call(ty: &Type, function: &Function) -> TokenStream {
    let Function { ident, output, .. } = function;
    let inputs = function.inputs.iter().map(|input| match input {
        Input::Context => match function.role {
            Role::Run => quote!(__run),
            Role::Tool | Role::Step => quote!(&__sdk::tool_context()),
            _ => quote!(&__sdk::context()),
        },
        Input::EventValue => quote!(__sdk::event_value()?),
        Input::Argument(name, _) => quote!(__arguments.#name),
    });
    let receiver = match function.role {
        Role::Run | Role::Tool | Role::Step => quote!(),
        _ => quote!(__actor,),
    };
    let call = quote!(<#ty>::#ident(#receiver #(#inputs),*));
    if function.fallible {
        return quote_spanned!(output.span()=> __sdk::Fallible::into_result(#call));
    }
    // A `Result` behind an alias must not compile, or its `Err` would be committed as a success.
    let message = format!(
        "`{ident}` returns a `Result` under another name; write `Result<...>` in its signature"
    );
    quote_spanned! {output.span()=> {
        #[allow(unused_imports)]
        use __sdk::NotResult as _;
        const _: () = assert!(!<__sdk::Probe<#output>>::IS_RESULT, #message);
        ::torpor_sdk::Result::Ok(#call)
    }}
}

/// An expression that executes the function as a run, a tool or a turn, and encodes its result.
fn invocation(class: &Class, function: &Function) -> TokenStream {
    let ty = &class.ty;
    let result = call(ty, function);
    match function.role {
        Role::Run => quote!(__sdk::execute(|__run| #result)),
        Role::Tool | Role::Step => quote!(__sdk::tool_result(#result)),
        _ => {
            let mutates = function.mutates;
            let migrations = &class.options.migrations;
            quote! {{
                #[allow(unused_imports)]
                use __sdk::NotSync as _;
                __sdk::turn::<#ty, _>(
                    <__sdk::Sharing<#ty>>::HAS_CELLS | #mutates,
                    &[#(#migrations),*],
                    |__actor| #result,
                )
            }}
        }
    }
}

/// The function's `Handler` in the registry.
fn handler(class: &Class, function: &Function) -> TokenStream {
    let Function {
        name, docs, output, ..
    } = function;
    let (names, types) = function.arguments();
    let value = function.value();
    let invoke = invocation(class, function);
    let output_schema = quote_spanned!(output.span()=> __sdk::output_schema::<#value>);
    let strict = match function.role {
        // A socket's arguments come from its URL, which often has parameters for other purposes.
        Role::Socket(_) => quote!(),
        _ => quote!(deny_unknown_fields),
    };
    let checks = types
        .iter()
        .map(|ty| quote_spanned!(ty.span()=> let _ = __sdk::check_argument::<#ty>;));
    quote! {{
        #[derive(__sdk::serde::Deserialize, __sdk::schemars::JsonSchema)]
        #[serde(crate = "::torpor_sdk::__private::serde", #strict)]
        #[schemars(crate = "::torpor_sdk::__private::schemars", rename = #name)]
        struct __Arguments { #(#names: #types),* }

        __sdk::Handler {
            name: #name,
            docs: #docs,
            input: __sdk::input_schema::<__Arguments>,
            output: #output_schema,
            invoke: |json| {
                #(#checks)*
                let __arguments: __Arguments = __sdk::arguments(json)?;
                #invoke
            },
        }
    }}
}
