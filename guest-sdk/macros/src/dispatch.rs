//! Generates a class's entry in the component's registry.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;

use crate::parse::{Class, Function, Input, Role};

pub fn generate(class: &Class) -> TokenStream {
    let Class { ty, name, .. } = class;
    let [methods, alarm, runs] = [Role::Method, Role::Alarm, Role::Run].map(|role| {
        let handlers = class
            .with_role(role)
            .map(|function| handler(class, function));
        quote!(&[#(#handlers),*])
    });
    let inbox = class
        .functions
        .iter()
        .filter(|function| function.options.contains_key("inbox"))
        .map(|run| &run.name);
    let socket = class
        .functions
        .iter()
        .filter(|function| matches!(function.role, Role::Socket(_)));
    let socket = socket.map(|function| handler(class, function));
    let tools = class
        .functions
        .iter()
        .filter(|function| function.options.contains_key("tool"))
        .map(|function| {
            let handler = handler(class, function);
            let marks = function.options.keys();
            quote!((#handler, &[#(#marks),*]))
        });
    let steps = class
        .functions
        .iter()
        .filter(|function| function.role == Role::Step)
        .map(|function| {
            let handler = handler(class, function);
            let repeatable = !function.options.contains_key("at_most_once");
            quote!((#handler, #repeatable))
        });
    let facts = &class.options.facts;
    let projections = &class.options.projections;
    let registration = register(
        quote!(__sdk::Class),
        quote!(__sdk::Class {
            name: #name,
            methods: #methods,
            alarm: #alarm,
            runs: #runs,
            inbox: &[#(#inbox),*],
            socket: &[#(#socket),*],
            tools: &[#(#tools),*],
                steps: &[#(#steps),*],
            facts: &[#((<#facts as ::torpor_sdk::FactKind>::KIND, __sdk::output_schema::<#facts>)),*],
            projections: &[#(__sdk::Reducer::of::<#projections>()),*],
        }),
    );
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

fn handler(class: &Class, function: &Function) -> TokenStream {
    let ty = &class.ty;
    let Function {
        ident,
        name,
        docs,
        mutates,
        output,
        ..
    } = function;
    let (names, types) = function.arguments();
    let value = function.value();
    let inputs = function.inputs.iter().map(|input| match input {
        Input::Context if function.role == Role::Run => quote!(__run),
        Input::Context if matches!(function.role, Role::Tool | Role::Step) => {
            quote!(&__sdk::tool_context())
        }
        Input::Context => quote!(&__sdk::context()),
        Input::Given => quote!(__sdk::given()?),
        Input::Argument(name, _) => quote!(__arguments.#name),
    });
    let receiver =
        (!matches!(function.role, Role::Run | Role::Tool | Role::Step)).then(|| quote!(__actor,));
    let call = quote!(<#ty>::#ident(#receiver #(#inputs),*));
    let result = if function.fallible {
        quote_spanned!(output.span()=> __sdk::Fallible::into_result(#call))
    } else {
        // Otherwise its `Err` would be committed as a success.
        let alias = format!(
            "`{ident}` returns a `Result` under another name; write `Result<...>` in its signature"
        );
        quote_spanned! {output.span()=> {
            #[allow(unused_imports)]
            use __sdk::NotResult as _;
            const _: () = assert!(!<__sdk::Probe<#output>>::IS_RESULT, #alias);
            ::torpor_sdk::Result::Ok(#call)
        }}
    };
    let invoke = match function.role {
        Role::Run => quote!(__sdk::execute(|__run| #result)),
        Role::Tool | Role::Step => quote!(__sdk::tool_result(#result)),
        _ => {
            let migrations = &class.options.migrations;
            quote! {{
                #[allow(unused_imports)]
                use __sdk::NotSync as _;
                __sdk::turn::<#ty, _>(<__sdk::Sharing<#ty>>::HAS_CELLS | #mutates, &[#(#migrations),*], |__actor| #result)
            }}
        }
    };
    let output_schema = quote_spanned!(output.span()=> __sdk::output_schema::<#value>);
    // A URL often has parameters that are not the handler's.
    let strict = (!matches!(function.role, Role::Socket(_))).then(|| quote!(deny_unknown_fields));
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
