//! Generates the typed clients by which other actors reach a class.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::ext::IdentExt;

use crate::model::{Class, Function, Role};

pub fn generate(class: &Class) -> TokenStream {
    let Class {
        ty, ident, name, ..
    } = class;
    let client = format_ident!("{ident}Client");
    let sender = format_ident!("{ident}Sender");
    let runs = format_ident!("{ident}Runs");

    let calls = class.with_role(Role::Method).map(call_stub);
    let docs = format!("Calls an actor of class `{name}`.");
    let client_type = wrapper(&client, quote!(::torpor_sdk::Remote), &docs, calls);

    let sends = class.with_role(Role::Method).map(send_stub);
    let docs = format!("Sends to an actor of class `{name}`.");
    let sender_type = wrapper(&sender, quote!(::torpor_sdk::Mailbox), &docs, sends);

    let starts = class
        .with_role(Role::Run)
        .filter(|function| !function.has_option("inbox"))
        .map(start_stub);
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

/// A newtype around `inner`, whose methods are `stubs`.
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

fn call_stub(function: &Function) -> TokenStream {
    let value = function.value();
    stub(
        function,
        quote!(call),
        quote!(#value),
        deserialize_bound(&value),
    )
}

fn send_stub(function: &Function) -> TokenStream {
    stub(function, quote!(send), quote!(()), quote!())
}

fn start_stub(function: &Function) -> TokenStream {
    let value = function.value();
    let operation = quote!(launch::<#value>);
    let returns = quote!(L::Output<#value>);
    stub(function, operation, returns, deserialize_bound(&value))
}

fn deserialize_bound(ty: &syn::Type) -> TokenStream {
    quote!(for<'a> #ty: ::torpor_sdk::__private::serde::de::DeserializeOwned)
}

/// A client's method, which passes its arguments as a JSON object to `operation` on the inner
/// value.
///
/// The `for<'a>` defers the check of each bound to where the stub is used. So a type that is only
/// ever received, or only ever returned, needs only one of serde's derives.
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
    let members = quote!([#((#keys, ::torpor_sdk::__private::raw(&#names)?)),*]);
    quote! {
        #[doc = #docs]
        pub fn #ident(&self, #(#names: #types),*) -> ::torpor_sdk::Result<#returns>
        where
            #(for<'a> #types: ::torpor_sdk::__private::serde::Serialize,)*
            #bound
        {
            self.0.#operation(#name, ::torpor_sdk::__private::object(#members))
        }
    }
}
