//! `#[fact]`, `#[trigger]` and `#[stream]`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{DeriveInput, ItemImpl, LitStr, Result, Type};

use crate::dispatch::register;
use crate::parse::{class_options, last_ident, misuse};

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

/// The type and the name of an `impl` of the trait `wanted`.
fn implementor(options: TokenStream, item: TokenStream, wanted: &str) -> Result<(Type, String)> {
    let block = syn::parse2::<ItemImpl>(item.clone()).ok().filter(|block| {
        let implemented = block
            .trait_
            .as_ref()
            .and_then(|(_, path, _)| path.segments.last());
        implemented.is_some_and(|last| last.ident == wanted) && block.generics.params.is_empty()
    });
    let Some((ty, ident)) = block
        .as_ref()
        .and_then(|block| Some((&block.self_ty, last_ident(&block.self_ty)?)))
    else {
        return misuse(
            item,
            &format!("this mark goes on `impl {wanted} for YourType`"),
        );
    };
    Ok(((**ty).clone(), class_options(options, &[])?.name_or(ident)))
}

pub fn trigger(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let (ty, name) = implementor(options, item, "Trigger")?;
    let registration = register(quote!(__sdk::Entry), quote!(__sdk::Entry::trigger::<#ty>()));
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
        quote!(__sdk::Entry),
        quote!(__sdk::Entry::stream::<#ty>(#name)),
    ))
}
