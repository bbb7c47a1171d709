//! The `oauth` table of an MCP server: how the host gets tokens, and where it may ask for them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use toml::Spanned;
use url::{Host, Url};

use super::values::expand;
use super::{Context, Endpoint, Manifest, Vars, invalid};
use crate::Result;
use crate::sandbox::Grants;
use crate::sandbox::egress::Allowlist;

/// How the host gets tokens for an MCP server.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OAuthGrant {
    /// An operator signs in once, and the host refreshes the tokens.
    #[default]
    AuthorizationCode,
    /// The host gets them by itself, with a client's id and secret.
    ClientCredentials,
}

/// Where a request to the authorization server carries the client's secret.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum AuthMethod {
    #[serde(rename = "client_secret_basic")]
    Header,
    #[serde(rename = "client_secret_post")]
    Body,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OAuthTable {
    grant: OAuthGrant,
    client_id: Option<Spanned<String>>,
    pub(super) secret: Option<Spanned<String>>,
    auth_method: Option<AuthMethod>,
    scopes: Vec<Spanned<String>>,
    issuer: Option<Spanned<String>>,
    token_url: Option<Spanned<String>>,
    egress: Vec<Spanned<String>>,
}

pub struct OAuth {
    pub grant: OAuthGrant,
    /// The MCP server's URL, the only one to which access tokens go.
    pub server_url: Url,
    /// `None` if the host is to register as a client.
    pub client_id: Option<String>,
    /// The name of the secret that is the client's.
    pub secret: Option<String>,
    pub auth_method: Option<AuthMethod>,
    pub scopes: Vec<String>,
    pub issuer: Option<Url>,
    /// Given only for client credentials, in place of discovery.
    pub token_url: Option<Url>,
    /// For discovery and the authorization server. No secret is granted: servers choose these URLs,
    /// and could put a placeholder in one.
    pub grants: Arc<Grants>,
}

/// Whether OAuth allows a URL to carry credentials: it has TLS, or stays on the machine.
pub fn is_secure(url: &Url) -> bool {
    let is_loopback = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    let is_encrypted_or_local = url.scheme() == "https" || (url.scheme() == "http" && is_loopback);
    is_encrypted_or_local && !url.authority().contains(['*', '@'])
}

impl OAuthTable {
    /// `mcp` is the key that gives the server's URL. Returns `None` if that is an empty variable.
    pub(super) fn check(
        &self,
        context: &Context,
        mcp: &Spanned<String>,
        endpoint: &Endpoint,
    ) -> Result<Option<OAuth>> {
        let Context { manifest, vars, .. } = *context;
        self.check_combination()
            .map_err(|fault| manifest.refuse(mcp, fault))?;
        let Ok(server_url) = endpoint.url("") else {
            return Ok(None);
        };
        if !is_secure(&server_url) {
            let message = "tokens go only over https, or to this machine; use an https URL";
            return Err(manifest.refuse(mcp, message));
        }
        let mut egress = Allowlist::default();
        self.allow_authorization_server(&mut egress, manifest, vars)?;
        if self.token_url.is_none() {
            // The server's metadata is outside its own path.
            egress.allow(&server_url.origin().ascii_serialization())?;
        }
        let source = self.token_url.as_ref().or(self.issuer.as_ref());
        let grants = Grants {
            table: format!("{}.oauth", endpoint.grants.table),
            limits: context.host.limits.clone(),
            egress: context.under_ceiling(egress, source.unwrap_or(mcp))?,
            secrets: context.secrets.clone(),
            model_urls: Vec::new(),
            folder: None,
            logs: context.logs.clone(),
        };
        Ok(Some(OAuth {
            grant: self.grant,
            server_url,
            client_id: expanded(&self.client_id, manifest, vars)?,
            secret: self.secret.clone().map(Spanned::into_inner),
            auth_method: self.auth_method,
            scopes: self.check_scopes(manifest)?,
            issuer: check_url(&self.issuer, manifest, vars)?,
            token_url: check_url(&self.token_url, manifest, vars)?,
            grants: Arc::new(grants),
        }))
    }

    fn check_combination(&self) -> Result<(), &'static str> {
        let has_secret = self.secret.is_some();
        let is_by_credentials = self.grant == OAuthGrant::ClientCredentials;
        if is_by_credentials && !has_secret {
            return Err("client credentials need `client_id` and `secret` in `oauth`");
        }
        if has_secret && self.client_id.is_none() {
            return Err("`secret` in `oauth` needs the `client_id` that it belongs to");
        }
        if self.auth_method.is_some() && !has_secret {
            return Err("`auth_method` in `oauth` says how a `secret` is sent; give one");
        }
        match (&self.issuer, &self.token_url) {
            (Some(_), Some(_)) => Err("give `issuer` or `token_url` in `oauth`, not both"),
            (None, Some(_)) if !is_by_credentials => Err(
                "`token_url` in `oauth` is for `grant = \"client_credentials\"`; \
                 for a sign-in, give the `issuer`",
            ),
            (None, None) if has_secret => Err(
                "the MCP server must not choose where the client's secret goes; add to `oauth` \
                 the `issuer` that gave it, or for client credentials the `token_url`",
            ),
            _ => Ok(()),
        }
    }

    fn check_scopes(&self, manifest: &Manifest) -> Result<Vec<String>> {
        let is_scope_byte = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\\');
        let mut scopes = Vec::new();
        for scope in &self.scopes {
            let name = scope.get_ref();
            if name.is_empty() || !name.bytes().all(is_scope_byte) {
                let message = "this is not one scope; list each, as in [\"read\", \"write\"]";
                return Err(manifest.refuse(scope, message));
            }
            scopes.push(name.clone());
        }
        Ok(scopes)
    }

    /// Adds the URLs of the authorization server, which are also all that the client's secret may
    /// go to.
    pub(super) fn allow_authorization_server(
        &self,
        allowlist: &mut Allowlist,
        manifest: &Manifest,
        vars: &Vars,
    ) -> Result<()> {
        if let Some(issuer) = check_url(&self.issuer, manifest, vars)? {
            allowlist.allow(&issuer.origin().ascii_serialization())?;
        }
        if let Some(token_url) = check_url(&self.token_url, manifest, vars)? {
            allowlist.allow(&token_url[..url::Position::AfterPath])?;
        }
        for entry in &self.egress {
            manifest.check(entry, |entry| match expand(entry, vars)? {
                empty if empty.is_empty() => Ok(()),
                entry => allowlist.allow(&entry),
            })?;
        }
        Ok(())
    }
}

/// `None` if the key is missing, or is a variable that was left empty.
pub(super) fn expanded(
    key: &Option<Spanned<String>>,
    manifest: &Manifest,
    vars: &Vars,
) -> Result<Option<String>> {
    let Some(template) = key else {
        return Ok(None);
    };
    let value = manifest.check(template, |template| expand(template, vars))?;
    let value = value.trim();
    Ok((!value.is_empty()).then(|| value.into()))
}

pub(super) fn check_url(
    key: &Option<Spanned<String>>,
    manifest: &Manifest,
    vars: &Vars,
) -> Result<Option<Url>> {
    let (Some(template), Some(value)) = (key, expanded(key, manifest, vars)?) else {
        return Ok(None);
    };
    manifest.check(template, |_| match Url::parse(&value) {
        Ok(url) if is_secure(&url) => Ok(Some(url)),
        _ => Err(invalid(
            "this is not an https URL such as \"https://auth.example.com\"",
        )),
    })
}
