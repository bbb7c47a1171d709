//! The `#[actor]` macro. Use it through `torpor-sdk`.

mod clients;
mod dispatch;
mod parse;

use proc_macro::TokenStream;
use quote::quote;

/// Makes a type a class of actors.
///
/// The type's fields are the actor's durable state. It must be `Default`, `Serialize` and
/// `Deserialize`. The class is named after it in kebab-case, unless `#[actor(name = "...")]` says otherwise.
///
/// Each `pub fn` is a method. It takes `&self` or `&mut self`, optionally a `&Context`, and owned
/// arguments, which callers pass as a JSON object by name. It returns a value or a `Result`.
///
/// The function marked `#[alarm]` handles the alarm. One marked `#[run]` is a durable run: it takes a
/// `&Run` in place of `self`. With `#[run(inbox)]` that run drains the actor's inbox.
///
/// Other functions that are not `pub` are left alone.
#[proc_macro_attribute]
pub fn actor(options: TokenStream, item: TokenStream) -> TokenStream {
    let mut block = match syn::parse::<syn::ItemImpl>(item.clone()) {
        Ok(block) => block,
        Err(error) => {
            let misplaced = "#[actor] goes on the `impl` block that holds the actor's methods";
            let is_other_item = syn::parse::<syn::Item>(item.clone()).is_ok();
            let error = if is_other_item { syn::Error::new(proc_macro2::Span::call_site(), misplaced) } else { error };
            return TokenStream::from_iter([error.into_compile_error().into(), item]);
        }
    };
    let generated = match parse::class(options.into(), &mut block) {
        Ok(class) => [dispatch::generate(&class), clients::generate(&class)].into_iter().collect(),
        Err(error) => error.into_compile_error(),
    };
    quote!(#block #generated).into()
}
