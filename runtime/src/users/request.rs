//! Finds a request's token, in its `Authorization` header or in a cookie.
//!
//! A browser adds cookies to the requests of any site's pages. So a cookie counts only if the
//! browser says that the request comes from the app's own origin, or from one that is allowed.

use http::header::{AUTHORIZATION, COOKIE, HOST, ORIGIN, UPGRADE};
use http::{HeaderMap, Method};

use super::token::refused;
use super::{User, UserServices, Users};
use crate::{ErrorKind, Result};

impl Users {
    /// The user who makes a request, if any. A bad bearer token is an error. A bad cookie is not,
    /// since its holder must still reach the page that signs in.
    pub async fn authenticate(
        &self,
        services: UserServices<'_>,
        method: &Method,
        headers: &HeaderMap,
    ) -> Result<Option<User>> {
        if !self.is_declared {
            return Ok(None);
        }
        if let Some(token) = bearer_token(headers)? {
            return self.verify(services, token).await.map(Some);
        }
        for issuer in &self.issuers {
            let declared = &issuer.declared;
            let Some(token) = declared
                .cookie
                .as_ref()
                .and_then(|name| cookie(headers, name))
            else {
                continue;
            };
            if !may_use_cookies(method, headers, &declared.cookie_origins) {
                continue;
            }
            match self.verify(services, token).await {
                Ok(user) if user.issuer == declared.name => return Ok(Some(user)),
                Err(error) if error.kind() != ErrorKind::Unauthorized => return Err(error),
                _ => {}
            }
        }
        Ok(None)
    }
}

/// `None` if there is no `Authorization` header, or it has another scheme.
fn bearer_token(headers: &HeaderMap) -> Result<Option<&str>> {
    let mut values = headers.get_all(AUTHORIZATION).iter();
    let Some(value) = values.next() else {
        return Ok(None);
    };
    if values.next().is_some() {
        return Err(refused("is in several `Authorization` headers"));
    }
    let value = value.to_str().map_err(|_| refused("is not ASCII"))?;
    let (scheme, token) = value.split_once(' ').unwrap_or((value, ""));
    Ok(scheme.eq_ignore_ascii_case("bearer").then(|| token.trim()))
}

/// The value of the one cookie with this name. If there are two, a neighbouring domain may have set
/// either, so neither counts.
fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    // Other cookies need not be text.
    let mut values = headers
        .get_all(COOKIE)
        .iter()
        .flat_map(|header| header.as_bytes().split(|byte| *byte == b';'))
        .filter_map(|pair| pair.trim_ascii().strip_prefix(name.as_bytes()))
        .filter_map(|rest| rest.strip_prefix(b"="));
    let value = str::from_utf8(values.next()?).ok()?;
    values.next().is_none().then(|| value.trim_matches('"'))
}

fn may_use_cookies(method: &Method, headers: &HeaderMap, allowed_origins: &[String]) -> bool {
    let text = |name: &str| {
        let value = headers.get(name)?;
        Some(value.to_str().unwrap_or_default())
    };
    let origin = text(ORIGIN.as_str());
    if origin.is_some_and(|origin| allowed_origins.iter().any(|allowed| allowed == origin)) {
        return true;
    }
    match (text("sec-fetch-site"), origin) {
        // `none` is for what the user asked for directly, as by a bookmark.
        (Some("same-origin" | "none"), _) => true,
        // Another site may link to a page, which it then cannot read.
        (Some(_), _) => {
            method.is_safe()
                && !headers.contains_key(UPGRADE)
                && text("sec-fetch-dest") == Some("document")
        }
        // Browsers leave `Sec-Fetch-Site` out over plain HTTP, and some do for WebSockets.
        (None, Some(origin)) => match (origin.split_once("://"), text(HOST.as_str())) {
            (Some((_, authority)), Some(host)) => authority.eq_ignore_ascii_case(host),
            _ => false,
        },
        // Browsers send `Origin` with every write and every WebSocket.
        (None, None) => true,
    }
}
