//! The models that a manifest names.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value};
use toml::Spanned;

use super::endpoint::{Endpoint, EndpointKeys};
use super::{Manifest, RetryTable, Scalar};
use crate::app::Assembly;
use crate::base::retry::Retry;
use crate::base::text;
use crate::{ErrorKind, Result, Usd, manifest};

const MAX_TOKENS: u64 = 4096;
const ATTEMPTS: u32 = 4;
const TIMEOUT: Duration = Duration::from_secs(120);

/// Each is for a million tokens.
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
    max_tokens: Option<std::num::NonZeroU32>,
    timeout: Option<Spanned<Scalar>>,
    #[serde(default)]
    retry: RetryTable,
    #[serde(default)]
    options: Map<String, Value>,
}

pub struct Model {
    pub name: String,
    pub provider: &'static str,
    pub endpoint: Endpoint,
    /// The provider's name for it.
    pub id: String,
    pub prices: Prices,
    pub stream: bool,
    /// For a call that names none.
    pub max_tokens: u64,
    /// Of a whole call without a time budget; of a stream, of each silence.
    pub timeout: Duration,
    pub retry: Retry,
    /// Further members of each request.
    pub options: Map<String, Value>,
}

impl Model {
    /// Under a limit on cost, a price that is not known must not count as zero.
    pub fn check_prices(&self) -> Result<()> {
        let Prices { input, output, .. } = self.prices;
        if input.is_some() && output.is_some() {
            return Ok(());
        }
        let name = &self.name;
        let [input, output] =
            [input, output].map(|price| price.map_or("PRICE".into(), |price| price.to_string()));
        Err(ErrorKind::InvalidManifest.error(format!(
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
        manifest.within(&self.provider, |name| {
            let found = providers
                .iter()
                .copied()
                .find(|provider| *provider == name.as_str());
            found.ok_or_else(|| {
                let known = text::choices(providers);
                ErrorKind::InvalidManifest.error(format!(
                    "there is no provider `{name}`; the choices are {known}"
                ))
            })
        })
    }

    pub fn endpoint(&self) -> EndpointKeys<'_> {
        EndpointKeys {
            url: &self.url,
            secret: &self.secret,
            headers: &self.headers,
        }
    }
}

impl Assembly<'_> {
    pub(crate) fn models(&self) -> Result<BTreeMap<String, Arc<Model>>> {
        let mut models = BTreeMap::new();
        for (name, table) in &self.manifest.models {
            self.manifest.within(name, |name| {
                text::check_identifier(name, "the model's name")
            })?;
            let model = Model {
                name: name.get_ref().clone(),
                provider: table.provider(self.manifest, &self.host_config.providers)?,
                endpoint: self.endpoint(format!("models.{name}"), &table.endpoint())?,
                id: self
                    .manifest
                    .within(&table.model, |id| manifest::expand(id, &self.vars))?,
                prices: table.prices,
                stream: table.stream.unwrap_or(true),
                max_tokens: table
                    .max_tokens
                    .map_or(MAX_TOKENS, |tokens| tokens.get().into()),
                timeout: self.manifest.duration(&table.timeout, TIMEOUT)?,
                retry: self.retry(
                    &table.retry,
                    Retry {
                        attempts: ATTEMPTS,
                        ..Retry::default()
                    },
                )?,
                options: table.options.clone(),
            };
            models.insert(model.name.clone(), Arc::new(model));
        }
        Ok(models)
    }
}
