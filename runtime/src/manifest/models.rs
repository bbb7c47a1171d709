//! The language models that an app can call.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value};
use toml::Spanned;

use super::endpoint::{Endpoint, EndpointKeys};
use super::values::{RetryTable, Scalar, expand};
use super::{Context, Manifest, invalid};
use crate::base::retry::Retry;
use crate::{Result, Usd};

const DEFAULT_MAX_TOKENS: u64 = 4096;
const DEFAULT_ATTEMPTS: u32 = 4;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);

/// A model's prices, each for a million tokens.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Prices {
    pub input: Option<Usd>,
    pub cached_input: Option<Usd>,
    pub cache_write: Option<Usd>,
    pub output: Option<Usd>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ModelTable {
    provider: Spanned<String>,
    url: Spanned<String>,
    model: Spanned<String>,
    secret: Option<Spanned<String>>,
    #[serde(default)]
    headers: BTreeMap<String, Spanned<String>>,
    #[serde(default)]
    prices: Prices,
    stream: Option<bool>,
    max_tokens: Option<NonZeroU32>,
    timeout: Option<Spanned<Scalar>>,
    #[serde(default)]
    retry: RetryTable,
    #[serde(default)]
    options: Map<String, Value>,
}

pub struct Model {
    pub name: String,
    /// One of [`HostOffer::providers`](super::HostOffer::providers).
    pub provider: &'static str,
    pub endpoint: Endpoint,
    /// The provider's name for the model.
    pub id: String,
    pub prices: Prices,
    pub stream: bool,
    /// The most tokens in an answer, for a call that sets no limit itself.
    pub max_tokens: u64,
    /// With `stream`, the longest silence. Without, the longest call that has no time budget.
    pub timeout: Duration,
    pub retry: Retry,
    /// Further members of each request's body.
    pub options: Map<String, Value>,
}

impl Model {
    /// Checks that both prices are known. Under a limit on cost, none may count as zero by default.
    pub fn check_prices(&self) -> Result<()> {
        if self.prices.input.is_some() && self.prices.output.is_some() {
            return Ok(());
        }
        let show = |price: Option<Usd>| price.map_or("PRICE".into(), |price| price.to_string());
        let name = &self.name;
        let input = show(self.prices.input);
        let output = show(self.prices.output);
        Err(invalid(format!(
            "the model `{name}` lacks a price, so a limit on cost cannot hold for it\n  \
             add to torpor.toml, in dollars for a million tokens, or 0 if they are free:\n    \
             [models.{name}]\n    prices = {{ input = {input}, output = {output} }}"
        )))
    }
}

impl ModelTable {
    /// The model's provider, which must be one of the host's `providers`.
    pub fn provider(
        &self,
        manifest: &Manifest,
        providers: &[&'static str],
    ) -> Result<&'static str> {
        let wanted = self.provider.get_ref().as_str();
        let found = providers.iter().copied().find(|name| *name == wanted);
        found.ok_or_else(|| manifest.unknown("provider", &self.provider, providers))
    }

    pub(super) fn endpoint(&self) -> EndpointKeys<'_> {
        EndpointKeys {
            url: &self.url,
            secret: self.secret.as_ref(),
            headers: &self.headers,
        }
    }

    fn check(&self, context: &Context, name: &Spanned<String>) -> Result<Model> {
        let manifest = context.manifest;
        manifest.check_identifier(name, "the model's name")?;
        Ok(Model {
            name: name.get_ref().clone(),
            provider: self.provider(manifest, context.host.providers)?,
            endpoint: self.endpoint().check(context, format!("models.{name}"))?,
            id: manifest.check(&self.model, |id| expand(id, context.vars))?,
            prices: self.prices,
            stream: self.stream.unwrap_or(true),
            max_tokens: self
                .max_tokens
                .map_or(DEFAULT_MAX_TOKENS, |tokens| tokens.get().into()),
            timeout: manifest.duration_or(&self.timeout, DEFAULT_TIMEOUT)?,
            retry: self.retry.check(manifest, DEFAULT_ATTEMPTS)?,
            options: self.options.clone(),
        })
    }
}

pub fn check_all(context: &Context) -> Result<BTreeMap<String, Arc<Model>>> {
    let mut models = BTreeMap::new();
    for (name, table) in &context.manifest.models {
        let model = table.check(context, name)?;
        models.insert(model.name.clone(), Arc::new(model));
    }
    Ok(models)
}
