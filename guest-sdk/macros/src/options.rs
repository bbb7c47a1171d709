//! Parses the options in the parentheses of an attribute.

use std::collections::BTreeMap;

use heck::ToKebabCase;
use proc_macro2::TokenStream;
use syn::meta::ParseNestedMeta;
use syn::parse::{Parse, Parser};
use syn::{Attribute, Ident, LitStr, Meta, Result, Token, Type};

use crate::syntax::{kebab_case, misuse};

#[derive(Default)]
pub struct ClassOptions {
    name: Option<String>,
    pub facts: Vec<Type>,
    pub projections: Vec<Type>,
    /// The functions that migrate its fields, in order.
    pub migrations: Vec<syn::Path>,
}

impl ClassOptions {
    /// The option `name`, or else `ident` in kebab-case.
    pub fn name_or(&self, ident: &Ident) -> String {
        self.name.clone().unwrap_or_else(|| kebab_case(ident))
    }
}

/// Parses `name = "..."`, and the list options that are named in `lists`.
pub fn class_options(tokens: TokenStream, lists: &[&str]) -> Result<ClassOptions> {
    let mut options = ClassOptions::default();
    let parser = syn::meta::parser(|option| {
        let list = lists.iter().find(|list| option.path.is_ident(list));
        match list.copied() {
            Some("facts") => options.facts.extend(parse_list::<Type>(&option)?),
            Some("projections") => options.projections.extend(parse_list::<Type>(&option)?),
            Some("migrations") => options.migrations.extend(parse_list::<syn::Path>(&option)?),
            _ if option.path.is_ident("name") => options.name = Some(parse_name(&option)?),
            _ => {
                let others: String = lists.iter().map(|list| format!(", `{list}(..)`")).collect();
                let message = format!("the options here are `name = \"its-name\"`{others}");
                return Err(option.error(message));
            }
        }
        Ok(())
    });
    parser.parse2(tokens)?;
    Ok(options)
}

/// Parses the `(a, b)` of `option(a, b)`.
fn parse_list<T: Parse>(option: &ParseNestedMeta) -> Result<Vec<T>> {
    let content;
    syn::parenthesized!(content in option.input);
    let items = content.parse_terminated(T::parse, Token![,])?;
    Ok(items.into_iter().collect())
}

fn parse_name(option: &ParseNestedMeta) -> Result<String> {
    let literal: LitStr = option.value()?.parse()?;
    let name = literal.value();
    if name.is_empty() || name != name.to_kebab_case() {
        return misuse(
            &literal,
            "a name must be kebab-case, as in \"rate-limiter\"",
        );
    }
    Ok(name)
}

/// Parses the options of a function's attribute, such as `#[tool(read_only)]`. Each must be one of
/// `known`.
pub fn function_options(attribute: &Attribute, known: &[&str]) -> Result<BTreeMap<String, String>> {
    let mut options = BTreeMap::new();
    if matches!(attribute.meta, Meta::Path(_)) {
        return Ok(options);
    }
    attribute.parse_nested_meta(|option| {
        let Some(name) = known.iter().find(|name| option.path.is_ident(name)) else {
            let message = format!("this mark has no such option; its options are {known:?}");
            return Err(option.error(message));
        };
        let value = if option.input.peek(Token![=]) {
            option.value()?.parse::<LitStr>()?.value()
        } else {
            String::new()
        };
        options.insert((*name).into(), value);
        Ok(())
    })?;
    Ok(options)
}
