//! Small helpers over `syn`.

use heck::ToKebabCase;
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Attribute, Error, Ident, LitStr, Result, Type};

/// A compile error that points at `at`.
pub fn misuse<T>(at: impl ToTokens, message: &str) -> Result<T> {
    Err(Error::new_spanned(at, message))
}

pub fn kebab_case(ident: &Ident) -> String {
    ident.unraw().to_string().to_kebab_case()
}

pub fn type_name(ty: &Type) -> Option<String> {
    last_ident(ty).map(Ident::to_string)
}

/// The last segment of a type's path, as `Result` in `io::Result<()>`.
pub fn last_ident(ty: &Type) -> Option<&Ident> {
    match ty {
        Type::Path(path) => path.path.segments.last().map(|segment| &segment.ident),
        Type::Group(group) => last_ident(&group.elem),
        _ => None,
    }
}

/// The text of the doc comment among `attributes`.
pub fn docs(attributes: &[Attribute]) -> String {
    let lines: Vec<_> = attributes.iter().filter_map(doc_line).collect();
    lines.join("\n")
}

fn doc_line(attribute: &Attribute) -> Option<String> {
    if !attribute.path().is_ident("doc") {
        return None;
    }
    let value = &attribute.meta.require_name_value().ok()?.value;
    let text: LitStr = syn::parse2(value.to_token_stream()).ok()?;
    Some(text.value().trim().to_owned())
}
