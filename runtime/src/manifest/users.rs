//! The `[users.NAME]` tables: whose tokens identify an app's end users, and with which keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use rustls::pki_types::SubjectPublicKeyInfoDer;
use rustls::pki_types::pem::PemObject;
use serde::Deserialize;
use spki::{ObjectIdentifier, SubjectPublicKeyInfoRef};
use toml::Spanned;
use url::Url;

use super::oauth::{check_url, expanded};
use super::values::expand;
use super::{Context, invalid};
use crate::Result;
use crate::sandbox::Grants;

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const ELLIPTIC_CURVE: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P_256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P_384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UsersTable {
    own: bool,
    issuer: Option<Spanned<String>>,
    moved_from: Vec<Spanned<String>>,
    audience: Option<Spanned<OneOrMore>>,
    jwks_url: Option<Spanned<String>>,
    public_key: Option<Spanned<String>>,
    secret: Option<Spanned<OneOrMore>>,
    algorithms: Vec<Spanned<String>>,
    egress: Vec<Spanned<String>>,
    cookie: Option<Spanned<String>>,
    cookie_origins: Vec<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected text, or a list of texts")]
enum OneOrMore {
    One(String),
    More(Vec<String>),
}

impl OneOrMore {
    fn as_slice(&self) -> &[String] {
        match self {
            Self::One(one) => std::slice::from_ref(one),
            Self::More(more) => more,
        }
    }
}

/// One issuer of end users' tokens.
pub struct UserIssuer {
    /// The name of its table, with which the ids of its users begin.
    pub name: String,
    /// The `iss` claim of its tokens.
    pub iss: String,
    /// Earlier issuers of its table, whose subjects are the same people as its own.
    pub moved_from: Vec<String>,
    /// A token's `aud` claim must have one of these.
    pub audiences: Vec<String>,
    pub keys: KeySource,
    /// Empty for all that fit a key.
    pub algorithms: Vec<Algorithm>,
    pub cookie: Option<String>,
    /// The other origins whose requests may use the cookie.
    pub cookie_origins: Vec<String>,
}

pub enum KeySource {
    /// The app signs its own tokens.
    Own,
    /// The names of secrets that the app shares with the issuer.
    Secrets(Vec<String>),
    Public(Vec<DecodingKey>),
    Remote(RemoteKeys),
}

/// Where an issuer publishes its keys.
#[derive(Clone)]
pub struct RemoteKeys {
    /// `None` if OpenID Connect discovery finds it.
    pub jwks_url: Option<Url>,
    /// No secret is granted: the issuer chooses a URL, and could put a placeholder in it.
    pub grants: Arc<Grants>,
}

/// The issuers by their tables' names. A table whose `issuer` is an empty variable is `None`.
pub fn check_all(context: &Context) -> Result<BTreeMap<String, Option<UserIssuer>>> {
    let manifest = context.manifest;
    let mut issuers = BTreeMap::<String, Option<UserIssuer>>::new();
    for (name, table) in &manifest.users {
        manifest.check_identifier(name, "the name of a kind of user")?;
        table
            .check_combination()
            .map_err(|fault| manifest.refuse(name, fault))?;
        let issuer = table.check(context, name)?;
        if let Some(issuer) = &issuer
            && let Some(other) = issuers.values().flatten().find(|one| one.iss == issuer.iss)
        {
            let message = format!(
                "[users.{}] has the same `issuer`; make them one table, with a list as `audience`",
                other.name
            );
            return Err(manifest.refuse(name, message));
        }
        issuers.insert(name.get_ref().clone(), issuer);
    }
    Ok(issuers)
}

impl UsersTable {
    pub(super) fn secret_names(&self) -> &[String] {
        match &self.secret {
            Some(names) => names.get_ref().as_slice(),
            None => &[],
        }
    }

    fn check_combination(&self) -> Result<(), &'static str> {
        let has_local_key = self.public_key.is_some() || self.secret.is_some();
        let keys = [
            self.jwks_url.is_some(),
            self.public_key.is_some(),
            self.secret.is_some(),
        ];
        let key_count = keys.into_iter().filter(|is_given| *is_given).count();
        let names_another = self.issuer.is_some() || self.audience.is_some() || key_count > 0;
        if self.own && (names_another || !self.algorithms.is_empty() || !self.egress.is_empty()) {
            return Err(
                "with `own = true` the host chooses the issuer and the key; \
                        keep only `cookie` and `cookie_origins` beside it",
            );
        }
        if !self.own && (self.issuer.is_none() || self.audience.is_none()) {
            return Err(
                "give the `issuer` and the `audience` that its tokens name, \
                        or `own = true` for tokens that the app issues",
            );
        }
        if key_count > 1 {
            return Err("give only one of `jwks_url`, `public_key` and `secret`");
        }
        if has_local_key && !self.egress.is_empty() {
            return Err("`egress` is for fetching keys, and this table has its key; remove it");
        }
        if self.cookie.is_none() && !self.cookie_origins.is_empty() {
            return Err("`cookie_origins` needs the name of a `cookie`");
        }
        Ok(())
    }

    fn check(&self, context: &Context, name: &Spanned<String>) -> Result<Option<UserIssuer>> {
        let (iss, audiences) = if self.own {
            (format!("torpor:{name}"), vec!["torpor".to_owned()])
        } else if let Some(iss) = expanded(&self.issuer, context.manifest, context.vars)? {
            (iss, self.check_audiences(context)?)
        } else {
            return Ok(None);
        };
        let keys = self.check_keys(context, name)?;
        Ok(Some(UserIssuer {
            name: name.get_ref().clone(),
            iss,
            moved_from: self.check_moved_from(context)?,
            audiences,
            algorithms: self.check_algorithms(context, &keys)?,
            keys,
            cookie: self.check_cookie(context)?,
            cookie_origins: self.check_cookie_origins(context)?,
        }))
    }

    fn check_moved_from(&self, context: &Context) -> Result<Vec<String>> {
        let Context { manifest, vars, .. } = *context;
        let mut issuers = Vec::new();
        for template in &self.moved_from {
            let iss = manifest.check(template, |template| expand(template, vars))?;
            issuers.push(iss.trim().to_owned());
        }
        Ok(issuers)
    }

    fn check_audiences(&self, context: &Context) -> Result<Vec<String>> {
        let Some(templates) = &self.audience else {
            return Ok(Vec::new());
        };
        context.manifest.check(templates, |templates| {
            let mut audiences = Vec::new();
            for template in templates.as_slice() {
                audiences.push(expand(template, context.vars)?.trim().to_owned());
            }
            audiences.retain(|audience| !audience.is_empty());
            if audiences.is_empty() {
                return Err(invalid(
                    "the audience is empty; give the `aud` that the issuer writes for this app, \
                     such as its client id",
                ));
            }
            Ok(audiences)
        })
    }

    fn check_keys(&self, context: &Context, name: &Spanned<String>) -> Result<KeySource> {
        let Context { manifest, vars, .. } = *context;
        if self.own {
            return Ok(KeySource::Own);
        }
        if let Some(pem) = &self.public_key {
            let keys = manifest.check(pem, |pem| parse_public_keys(&expand(pem, vars)?))?;
            return Ok(KeySource::Public(keys));
        }
        if let Some(names) = &self.secret {
            if self.secret_names().is_empty() {
                return Err(manifest.refuse(names, "name at least one secret"));
            }
            for secret in self.secret_names() {
                let secret = Spanned::new(names.span(), secret.clone());
                manifest.check_identifier(&secret, "the secret's name")?;
            }
            return Ok(KeySource::Secrets(self.secret_names().to_vec()));
        }

        let jwks_url = check_url(&self.jwks_url, manifest, vars)?;
        let mut egress = manifest.allowlist(&self.egress, vars)?;
        if let Some(url) = &jwks_url {
            egress.allow(&url[..url::Position::AfterPath])?;
        } else if let Some(issuer) = check_url(&self.issuer, manifest, vars)? {
            egress.allow(&issuer.origin().ascii_serialization())?;
        }
        let source = self.jwks_url.as_ref().or(self.issuer.as_ref());
        let grants = Grants {
            table: format!("users.{name}"),
            limits: context.host.limits.clone(),
            egress: context.under_ceiling(egress, source.unwrap_or(name))?,
            secrets: context.secrets.clone(),
            model_urls: Vec::new(),
            folder: None,
            logs: context.logs.clone(),
        };
        Ok(KeySource::Remote(RemoteKeys {
            jwks_url,
            grants: Arc::new(grants),
        }))
    }

    fn check_algorithms(&self, context: &Context, keys: &KeySource) -> Result<Vec<Algorithm>> {
        let has_secret = matches!(keys, KeySource::Secrets(_));
        let fits =
            |algorithm: &Algorithm| (algorithm.family() == AlgorithmFamily::Hmac) == has_secret;
        let choices = if has_secret {
            "a secret takes HS256, HS384 or HS512"
        } else {
            "a public key takes RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384 or EdDSA"
        };
        let mut algorithms = Vec::new();
        for name in &self.algorithms {
            let Some(algorithm) = name.get_ref().parse::<Algorithm>().ok().filter(fits) else {
                let message = format!("the algorithm `{name}` cannot be used; {choices}");
                return Err(context.manifest.refuse(name, message));
            };
            algorithms.push(algorithm);
        }
        Ok(algorithms)
    }

    fn check_cookie(&self, context: &Context) -> Result<Option<String>> {
        let Some(name) = &self.cookie else {
            return Ok(None);
        };
        // A cookie's name has the same characters as a header's.
        if http::HeaderName::try_from(name.get_ref()).is_err() {
            let message = "this is not a cookie's name, such as \"__Host-session\"";
            return Err(context.manifest.refuse(name, message));
        }
        Ok(Some(name.get_ref().clone()))
    }

    fn check_cookie_origins(&self, context: &Context) -> Result<Vec<String>> {
        let Context { manifest, vars, .. } = *context;
        let mut origins = Vec::new();
        for template in &self.cookie_origins {
            if let Some(url) = check_url(&Some(template.clone()), manifest, vars)? {
                origins.push(url.origin().ascii_serialization());
            }
        }
        Ok(origins)
    }
}

/// Reads one or more `PUBLIC KEY` blocks.
fn parse_public_keys(pem: &str) -> Result<Vec<DecodingKey>> {
    let refused = || {
        invalid(
            "this is not an RSA, P-256, P-384 or Ed25519 key that starts with \
             `-----BEGIN PUBLIC KEY-----`; `openssl pkey -pubout` writes one",
        )
    };
    if pem.contains("PRIVATE KEY") {
        return Err(refused());
    }
    // A key in TOML is often indented, which PEM does not allow.
    let lines: Vec<&str> = pem.lines().map(str::trim).collect();
    let pem = lines.join("\n");
    let mut keys = Vec::new();
    for der in SubjectPublicKeyInfoDer::pem_slice_iter(pem.as_bytes()) {
        let key = der.ok().and_then(|der| parse_public_key(&der));
        keys.push(key.ok_or_else(refused)?);
    }
    if keys.is_empty() {
        return Err(refused());
    }
    Ok(keys)
}

fn parse_public_key(der: &[u8]) -> Option<DecodingKey> {
    let info = SubjectPublicKeyInfoRef::try_from(der).ok()?;
    let bytes = info.subject_public_key.as_bytes()?;
    let kind = info.algorithm.oid;
    let curve = info.algorithm.parameters_oid().ok();
    if kind == RSA {
        Some(DecodingKey::from_rsa_der(bytes))
    } else if kind == ELLIPTIC_CURVE && [Some(P_256), Some(P_384)].contains(&curve) {
        Some(DecodingKey::from_ec_der(bytes))
    } else if kind == ED25519 {
        Some(DecodingKey::from_ed_der(bytes))
    } else {
        None
    }
}
