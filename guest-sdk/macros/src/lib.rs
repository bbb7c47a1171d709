//! `#[actor]` and the other attributes. Use them through `torpor-sdk`.

mod clients;
mod dispatch;
mod handlers;
mod model;
mod options;
mod parse;
mod signature;
mod syntax;

use proc_macro::TokenStream;
use quote::quote;

/// Makes a type a class of actors.
///
/// The type's fields are the actor's durable state. It must be `Default`, `Serialize` and
/// `Deserialize`. The class is named after it in kebab-case, unless `#[actor(name = "...")]` says
/// otherwise.
///
/// Each `pub fn` is a method. It takes `&self` or `&mut self`, optionally a `&Context`, and owned
/// arguments, which callers pass as a JSON object by name. It returns a value or a `Result`.
///
/// The function marked `#[alarm]` handles the alarm. One marked `#[run]` is a durable run: it takes
/// a `&Run` in place of `self`. With `#[run(inbox)]` that run drains the actor's inbox.
///
/// One marked `#[tool]` can be called by the class's models; `#[tool(repeatable)]` says that a call
/// may be made again after a crash, and `#[tool(read_only)]` that it changes nothing. With
/// `#[tool(confirm)]` the run's end user must confirm each call. With `self` it is a method as well.
///
/// One marked `#[step]` has no `self`, and can be a node of the class's flows. It is executed again
/// if a crash cuts it off, unless it is marked `#[step(at_most_once)]`.
///
/// `#[on_open]`, `#[on_message]` and `#[on_close]` mark the handlers of its sockets.
/// `facts(Type, ..)` in the macro's parentheses declares the schemas of facts, and
/// `projections(Type, ..)` its projections.
///
/// `migrations(function, ..)` lists the functions that rename, convert or drop stored fields. Each
/// takes a `&mut StoredFields` and returns `Result<()>`, and runs once for each stored actor. Only
/// ever add to the list's end.
///
/// Other functions that are not `pub` are left alone.
#[proc_macro_attribute]
pub fn actor(options: TokenStream, item: TokenStream) -> TokenStream {
    let mut block = match syn::parse::<syn::ItemImpl>(item.clone()) {
        Ok(block) => block,
        Err(error) => {
            let misplaced = "#[actor] goes on the `impl` block that holds the actor's methods";
            let is_other_item = syn::parse::<syn::Item>(item.clone()).is_ok();
            let error = if is_other_item {
                syn::Error::new(proc_macro2::Span::call_site(), misplaced)
            } else {
                error
            };
            return TokenStream::from_iter([error.into_compile_error().into(), item]);
        }
    };
    let generated = match parse::class(options.into(), &mut block) {
        Ok(class) => {
            let registration = dispatch::generate(&class);
            let clients = clients::generate(&class);
            quote!(#registration #clients)
        }
        Err(error) => error.into_compile_error(),
    };
    quote!(#block #generated).into()
}

/// Makes a type the payload of a kind of fact: `#[fact("order.placed")]`.
#[proc_macro_attribute]
pub fn fact(kind: TokenStream, item: TokenStream) -> TokenStream {
    append(item.clone(), handlers::fact(kind.into(), item.into()))
}

/// Goes on an `impl Trigger`. The trigger is named after the type in kebab-case, unless
/// `name = "..."` says otherwise.
#[proc_macro_attribute]
pub fn trigger(options: TokenStream, item: TokenStream) -> TokenStream {
    append(item.clone(), handlers::trigger(options.into(), item.into()))
}

/// Goes on an `impl StreamHandler`, and names it as `#[trigger]` does.
#[proc_macro_attribute]
pub fn stream(options: TokenStream, item: TokenStream) -> TokenStream {
    append(item.clone(), handlers::stream(options.into(), item.into()))
}

/// Makes a function the app's HTTP handler. It takes a `&Web` and a `Request`, and returns a
/// `Result<Response>`. A component can have one.
#[proc_macro_attribute]
pub fn web(options: TokenStream, item: TokenStream) -> TokenStream {
    append(item.clone(), handlers::web(options.into(), item.into()))
}

/// The unchanged item, followed by the generated code or its compile error.
fn append(item: TokenStream, generated: syn::Result<proc_macro2::TokenStream>) -> TokenStream {
    let generated = generated.unwrap_or_else(syn::Error::into_compile_error);
    TokenStream::from_iter([item, generated.into()])
}
