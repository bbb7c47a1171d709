//! Generates the typed clients by which other actors reach a class.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::ext::IdentExt;

use crate::parse::{Class, Function, Role};

pub fn generate(class: &Class) -> TokenStream {
    let Class {
        ty, ident, name, ..
    } = class;
    let client = format_ident!("{ident}Client");
    let sender = format_ident!("{ident}Sender");
    let calls = class.with_role(Role::Method).map(|function| {
        let value = function.value();
        stub(
            function,
            quote!(call),
            quote!(#value),
            quote!(for<'a> #value: ::torpor_sdk::__private::serde::de::DeserializeOwned),
        )
    });
    let sends = class
        .with_role(Role::Method)
        .map(|function| stub(function, quote!(send), quote!(()), quote!()));
    let client_type = wrapper(
        &client,
        quote!(::torpor_sdk::Remote),
        &format!("Calls an actor of class `{name}`."),
        calls,
    );
    let sender_type = wrapper(
        &sender,
        quote!(::torpor_sdk::Mailbox),
        &format!("Sends to an actor of class `{name}`."),
        sends,
    );
    let runs = format_ident!("{ident}Runs");
    let starts = class
        .with_role(Role::Run)
        .filter(|function| !function.options.contains_key("inbox"))
        .map(|function| {
            let value = function.value();
            let bound =
                quote!(for<'a> #value: ::torpor_sdk::__private::serde::de::DeserializeOwned);
            stub(
                function,
                quote!(launch::<#value>),
                quote!(L::Output<#value>),
                bound,
            )
        });
    let docs = format!("Starts the runs of an actor of class `{name}`.");
    quote! {
        #client_type
        #sender_type

        #[doc = #docs]
        #[allow(dead_code)]
        pub struct #runs<L>(L);

        impl<L: ::torpor_sdk::Launch> ::core::convert::From<L> for #runs<L> {
            fn from(inner: L) -> Self {
                Self(inner)
            }
        }

        #[allow(dead_code, private_interfaces, private_bounds, clippy::all)]
        impl<L: ::torpor_sdk::Launch> #runs<L> { #(#starts)* }

        impl ::torpor_sdk::Actor for #ty {
            const CLASS: &'static str = #name;
            type Client = #client;
            type Sender = #sender;
            type Runs<L: ::torpor_sdk::Launch> = #runs<L>;
        }
    }
}

fn wrapper(
    name: &syn::Ident,
    inner: TokenStream,
    docs: &str,
    stubs: impl Iterator<Item = TokenStream>,
) -> TokenStream {
    quote! {
        #[doc = #docs]
        #[allow(dead_code)]
        pub struct #name(#inner);

        impl ::core::convert::From<#inner> for #name {
            fn from(inner: #inner) -> Self {
                Self(inner)
            }
        }

        #[allow(dead_code, private_interfaces, private_bounds, clippy::all)]
        impl #name { #(#stubs)* }
    }
}

/// The `for<'a>` defers each bound to the stub's use, so a type that only goes one way needs only one derive.
fn stub(
    function: &Function,
    operation: TokenStream,
    returns: TokenStream,
    bound: TokenStream,
) -> TokenStream {
    let Function {
        ident, name, docs, ..
    } = function;
    let (names, types) = function.arguments();
    let keys = names.iter().map(|name| name.unraw().to_string());
    quote! {
        #[doc = #docs]
        pub fn #ident(&self, #(#names: #types),*) -> ::torpor_sdk::Result<#returns>
        where
            #(for<'a> #types: ::torpor_sdk::__private::serde::Serialize,)*
            #bound
        {
            self.0.#operation(#name, ::torpor_sdk::__private::object([#((#keys, ::torpor_sdk::__private::raw(&#names)?)),*]))
        }
    }
}
