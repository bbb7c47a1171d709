//! Webhook signatures: an HMAC-SHA256 of the raw body, after a prefix that depends on the scheme.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use http::HeaderMap;
use ring::hmac;

use crate::manifest::{Scheme, Webhook};
use crate::{ErrorKind, Result, Timestamp};

/// How many of the signatures in one header are tried.
const MAX_TAGS: usize = 16;

/// A Standard Webhooks secret is base64, usually after `whsec_`. Any other text counts as its own
/// bytes.
fn key(scheme: Scheme, secret: &str) -> hmac::Key {
    let encoded = secret.strip_prefix("whsec_").unwrap_or(secret);
    if scheme == Scheme::Standard
        && let Ok(bytes) = STANDARD_NO_PAD.decode(encoded.trim_end_matches('='))
    {
        return hmac::Key::new(hmac::HMAC_SHA256, &bytes);
    }
    hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())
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
        ErrorKind::Unauthorized.error(format!(
            "the delivery lacks the header `{name}`; \
             see that the webhook's `scheme` is its sender's"
        ))
    })
}

/// What a delivery's headers say about its signature.
struct Signature<'a> {
    /// When the delivery was sent, in Unix seconds. GitHub does not say.
    sent_at: Option<&'a str>,
    /// What was signed before the body.
    prefix: String,
    /// The encoded HMACs, of which one must be right.
    tags: Vec<&'a str>,
}

impl<'a> Signature<'a> {
    fn read(scheme: Scheme, headers: &'a HeaderMap) -> Result<Self> {
        let header = |name: &str| header(headers, name);
        Ok(match scheme {
            Scheme::Standard => {
                let sent_at = header("webhook-timestamp")?;
                Self {
                    sent_at: Some(sent_at),
                    prefix: format!("{}.{sent_at}.", header("webhook-id")?),
                    tags: values(header("webhook-signature")?, ' ', "v1,"),
                }
            }
            Scheme::GitHub => Self {
                sent_at: None,
                prefix: String::new(),
                tags: values(header("x-hub-signature-256")?, ' ', "sha256="),
            },
            Scheme::Stripe => {
                let list = header("stripe-signature")?;
                let sent_at = values(list, ',', "t=").first().copied().unwrap_or_default();
                Self {
                    sent_at: Some(sent_at),
                    prefix: format!("{sent_at}."),
                    tags: values(list, ',', "v1="),
                }
            }
            Scheme::Slack => {
                let sent_at = header("x-slack-request-timestamp")?;
                Self {
                    sent_at: Some(sent_at),
                    prefix: format!("v0:{sent_at}:"),
                    tags: values(header("x-slack-signature")?, ' ', "v0="),
                }
            }
        })
    }
}

/// The items of a list that begin with `label`, without that label.
fn values<'a>(list: &'a str, separator: char, label: &str) -> Vec<&'a str> {
    list.split(separator)
        .filter_map(|item| item.trim().strip_prefix(label))
        .take(MAX_TAGS)
        .collect()
}

/// Checks that a delivery is signed with the secret, and was sent within the replay window.
pub fn verify(
    webhook: &Webhook,
    secret: &str,
    headers: &HeaderMap,
    body: &[u8],
    now: Timestamp,
) -> Result<()> {
    let signature = Signature::read(webhook.scheme, headers)?;
    let key = key(webhook.scheme, secret);
    let signed = [signature.prefix.as_bytes(), body].concat();
    let is_right = |tag: &str| {
        let decoded = match webhook.scheme {
            Scheme::Standard => STANDARD.decode(tag).ok(),
            _ => hex::decode(tag).ok(),
        };
        decoded.is_some_and(|tag| hmac::verify(&key, &signed, &tag).is_ok())
    };
    if !signature.tags.into_iter().any(is_right) {
        return Err(ErrorKind::Unauthorized
            .error("the signature is wrong; sign the raw body with the webhook's secret"));
    }
    let is_recent =
        |seconds: u64| seconds.abs_diff(now.unix_ms() / 1000) <= webhook.replay_window.as_secs();
    if let Some(sent_at) = signature.sent_at
        && !sent_at.parse().is_ok_and(is_recent)
    {
        let message = format!(
            "the delivery's time is not within {:?} of this server's; sign it afresh",
            webhook.replay_window
        );
        return Err(ErrorKind::Unauthorized.error(message));
    }
    Ok(())
}
