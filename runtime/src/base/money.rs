//! Money, as a whole number of billionths of a US dollar.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, ErrorKind};

const DECIMALS: usize = 9;

/// An amount of US dollars, read exactly from text such as `2.50`. In JSON it is a number or such
/// text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, schemars::JsonSchema)]
#[schemars(with = "f64")]
pub struct Usd(u64);

impl Usd {
    /// That many billionths of a dollar.
    pub fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// In billionths of a dollar.
    pub fn nanos(self) -> u64 {
        self.0
    }
}

impl std::str::FromStr for Usd {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (whole, fraction) = text.trim().split_once('.').unwrap_or((text.trim(), ""));
        let fraction = fraction.trim_end_matches('0');
        let nanos = format!("{whole}{fraction:0<DECIMALS$}");
        let is_well_formed = text.contains(|c: char| c.is_ascii_digit())
            && fraction.len() <= DECIMALS
            && nanos.bytes().all(|byte| byte.is_ascii_digit());
        match nanos.parse() {
            Ok(nanos) if is_well_formed => Ok(Self(nanos)),
            _ => Err(ErrorKind::InvalidRequest.error(format!(
                "{text:.40?} is not an amount of dollars such as 2.50, with up to 9 decimals"
            ))),
        }
    }
}

impl std::fmt::Display for Usd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let text = format!(
            "{}.{:0DECIMALS$}",
            self.0 / 1_000_000_000,
            self.0 % 1_000_000_000
        );
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

impl Serialize for Usd {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            super::text::raw_json(self.to_string()).serialize(serializer)
        } else {
            serializer.serialize_u64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Usd {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return u64::deserialize(deserializer).map(Self);
        }
        // A float prints as the shortest decimal that it was read from.
        let text = match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => text,
            // As a float, the largest amount rounds up to more than a `u64` holds.
            serde_json::Value::Number(number) if number.as_f64() == Some(u64::MAX as f64 / 1e9) => {
                return Ok(Self(u64::MAX));
            }
            serde_json::Value::Number(number) if number.is_f64() => {
                number.as_f64().unwrap_or_default().to_string()
            }
            other => other.to_string(),
        };
        text.parse()
            .map_err(|error: Error| serde::de::Error::custom(error.message()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_read_exactly_or_refused() {
        for (json, nanos) in [
            ("0.1", 100_000_000),
            ("\"2.50\"", 2_500_000_000),
            ("3", 3_000_000_000),
            ("1e-9", 1),
            ("0", 0),
        ] {
            let amount: Usd = serde_json::from_str(json).unwrap();
            assert_eq!(
                (amount.nanos(), amount.to_string().parse()),
                (nanos, Ok(amount))
            );
        }
        for nanos in (0..5000).map(|less| u64::MAX - less) {
            let amount: Usd = serde_json::from_str(&Usd(nanos).to_string()).unwrap();
            assert!(amount.nanos().abs_diff(nanos) < 5000);
        }
        for text in [
            "",
            ".",
            "-1",
            "+1",
            "1.2.3",
            "0.0000000001",
            "99999999999",
            "$1",
        ] {
            assert!(text.parse::<Usd>().is_err(), "{text}");
        }
    }
}
