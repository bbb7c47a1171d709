//! `#[fact]`, `#[trigger]`, `#[stream]` and `#[web]`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{DeriveInput, ItemFn, ItemImpl, LitStr, Result, Type};

use crate::dispatch::register;
use crate::options::class_options;
use crate::syntax::{last_ident, misuse};

pub fn fact(kind: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let Ok(kind) = syn::parse2::<LitStr>(kind.clone()) else {
        return misuse(
            kind,
            "give the fact's kind, as in #[fact(\"order.placed\")]",
        );
    };
    let DeriveInput { ident, .. } = syn::parse2(item)?;
    Ok(quote! {
        impl ::torpor_sdk::FactKind for #ident {
            const KIND: &'static str = #kind;
        }
    })
}

/// Parses an `impl` of the trait `wanted`. Returns the implementing type, and the name to register
/// it under.
fn implementor(options: TokenStream, item: TokenStream, wanted: &str) -> Result<(Type, String)> {
    let misplaced = || {
        misuse(
            &item,
            &format!("this mark goes on `impl {wanted} for YourType`"),
        )
    };
    let Ok(block) = syn::parse2::<ItemImpl>(item.clone()) else {
        return misplaced();
    };
    let implemented = block
        .trait_
        .as_ref()
        .and_then(|(_, path, _)| path.segments.last());
    let is_wanted = implemented.is_some_and(|segment| segment.ident == wanted);
    if !is_wanted || !block.generics.params.is_empty() {
        return misplaced();
    }
    let Some(ident) = last_ident(&block.self_ty) else {
        return misplaced();
    };
    let name = class_options(options, &[])?.name_or(ident);
    Ok((*block.self_ty, name))
}

pub fn trigger(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let (ty, name) = implementor(options, item, "Trigger")?;
    let registration = register(
        quote!(__sdk::TaskHandler),
        quote!(__sdk::TaskHandler::trigger::<#ty>()),
    );
    Ok(quote! {
        impl ::torpor_sdk::Intent for #ty {
            const TRIGGER: &'static str = #name;
        }
        #registration
    })
}

pub fn stream(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let (ty, name) = implementor(options, item, "StreamHandler")?;
    Ok(register(
        quote!(__sdk::TaskHandler),
        quote!(__sdk::TaskHandler::stream::<#ty>(#name)),
    ))
}

pub fn web(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    if !options.is_empty() {
        return misuse(
            options,
            "#[web] has no options; they go in torpor.toml, under [web]",
        );
    }
    let function = syn::parse2::<ItemFn>(item.clone()).ok();
    let signature = function.map(|function| function.sig);
    let Some(signature) = signature.filter(|it| it.inputs.len() == 2 && it.asyncness.is_none())
    else {
        return misuse(
            item,
            "#[web] goes on `fn handle(web: &Web, request: Request) -> Result<Response>`",
        );
    };
    let ident = signature.ident;
    Ok(quote! {
        const _: () = {
            use ::torpor_sdk::__private::wasip2 as __wasi;

            // Nothing is exported on the author's own machine.
            #[allow(dead_code)]
            struct __Handler;
            // So this keeps the function from counting as unused there.
            let _ = #ident;

            impl __wasi::exports::http::incoming_handler::Guest for __Handler {
                fn handle(
                    __request: __wasi::http::types::IncomingRequest,
                    __response: __wasi::http::types::ResponseOutparam,
                ) {
                    ::torpor_sdk::web::handle(__request, __response, #ident);
                }
            }

            #[cfg(target_arch = "wasm32")]
            __wasi::http::proxy::export!(__Handler);
        };
    })
}
