//! How webhooks are signed: an HMAC-SHA256 over the raw body and what the scheme puts before it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;
use ring::hmac;

use crate::manifest::{Scheme, Webhook};
use crate::{ErrorKind, Result, Timestamp};

/// A Standard Webhooks secret is base64, usually after `whsec_`. Any other text counts as its own bytes.
fn key(scheme: Scheme, secret: &str) -> hmac::Key {
    let encoded = secret
        .strip_prefix("whsec_")
        .unwrap_or(secret)
        .trim_end_matches('=');
    let decoded = base64::engine::general_purpose::STANDARD_NO_PAD
        .decode(encoded)
        .ok()
        .filter(|_| scheme == Scheme::Standard);
    hmac::Key::new(
        hmac::HMAC_SHA256,
        decoded.as_deref().unwrap_or(secret.as_bytes()),
    )
}

/// The headers of a Standard Webhooks delivery.
pub fn sign(secret: &str, id: &str, now: Timestamp, body: &str) -> [(&'static str, String); 3] {
    let seconds = (now.unix_ms() / 1000).to_string();
    let tag = hmac::sign(
        &key(Scheme::Standard, secret),
        format!("{id}.{seconds}.{body}").as_bytes(),
    );
    [
        ("webhook-id", id.into()),
        ("webhook-timestamp", seconds),
        ("webhook-signature", format!("v1,{}", STANDARD.encode(tag))),
    ]
}

pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Result<&'a str> {
    let value = headers.get(name).and_then(|value| value.to_str().ok());
    value.ok_or_else(|| {
        ErrorKind::Unauthorized
            .error(format!("the delivery lacks the header `{name}`; see that the webhook's `scheme` is its sender's"))
    })
}

pub fn verify(
    webhook: &Webhook,
    secret: &str,
    headers: &HeaderMap,
    body: &[u8],
    now: Timestamp,
) -> Result<()> {
    let header = |name| header(headers, name);
    let after = |list: &'_ str, separator: char, prefix: &str| -> Vec<String> {
        list.split(separator)
            .filter_map(|item| item.trim().strip_prefix(prefix))
            .take(16)
            .map(Into::into)
            .collect()
    };
    let (sent, before, tags) = match webhook.scheme {
        Scheme::Standard => {
            let sent = header("webhook-timestamp")?.to_owned();
            (
                Some(sent.clone()),
                format!("{}.{sent}.", header("webhook-id")?),
                after(header("webhook-signature")?, ' ', "v1,"),
            )
        }
        Scheme::GitHub => (
            None,
            String::new(),
            after(header("x-hub-signature-256")?, ' ', "sha256="),
        ),
        Scheme::Stripe => {
            let list = header("stripe-signature")?;
            let first = |all: Vec<String>| all.into_iter().next().unwrap_or_default();
            let sent = first(after(list, ',', "t="));
            (
                Some(sent.clone()),
                format!("{sent}."),
                after(list, ',', "v1="),
            )
        }
        Scheme::Slack => {
            let sent = header("x-slack-request-timestamp")?.to_owned();
            (
                Some(sent.clone()),
                format!("v0:{sent}:"),
                after(header("x-slack-signature")?, ' ', "v0="),
            )
        }
    };
    let decode = |tag: &String| {
        if webhook.scheme == Scheme::Standard {
            STANDARD.decode(tag).ok()
        } else {
            hex::decode(tag).ok()
        }
    };
    let key = key(webhook.scheme, secret);
    let signed = [before.as_bytes(), body].concat();
    if !tags
        .iter()
        .filter_map(decode)
        .any(|tag| hmac::verify(&key, &signed, &tag).is_ok())
    {
        return Err(ErrorKind::Unauthorized
            .error("the signature is wrong; sign the raw body with the webhook's secret"));
    }
    let is_recent =
        |seconds: u64| seconds.abs_diff(now.unix_ms() / 1000) <= webhook.replay_window.as_secs();
    if sent.is_some_and(|sent| !sent.parse().is_ok_and(is_recent)) {
        let message = format!(
            "the delivery's time is not within {:?} of this server's; sign it afresh",
            webhook.replay_window
        );
        return Err(ErrorKind::Unauthorized.error(message));
    }
    Ok(())
}
