//! The times at which a schedule fires.

use std::time::Duration;

use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule, Seconds, Year};
use jiff::tz::TimeZone;
use toml::Spanned;

use super::{Manifest, invalid};
use crate::base::clock::whole_ms;
use crate::base::limits::Unit;
use crate::{Result, Timestamp};

pub enum Calendar {
    Cron(Box<Cron>, TimeZone),
    /// A fixed interval, counted from the deployment that added the schedule.
    Every(Duration),
}

fn parse(pattern: &str, zone: TimeZone) -> Result<Calendar> {
    let refused = |fault: &str| {
        invalid(format!(
            "{fault}; write minute, hour, day, month and weekday, as in \"0 9 * * 1-5\""
        ))
    };
    let parser = CronParser::builder()
        .seconds(Seconds::Disallowed)
        .year(Year::Disallowed)
        .fixed_time_rule(FixedTimeRule::NoWildcard)
        .build();
    let cron = parser
        .parse(pattern)
        .map_err(|error| refused(&error.to_string()))?;
    let calendar = Calendar::Cron(Box::new(cron), zone);
    if calendar.after(Timestamp::default()).is_none() {
        return Err(refused("no date fits this"));
    }
    Ok(calendar)
}

impl Calendar {
    /// Checks a schedule's `cron` and `time_zone`. The default zone is UTC.
    pub(super) fn cron(
        manifest: &Manifest,
        pattern: &Spanned<String>,
        zone: Option<&Spanned<String>>,
    ) -> Result<Self> {
        let zone = match zone {
            Some(name) => TimeZone::get(name.get_ref()).map_err(|_| {
                manifest.refuse(name, "this is no time zone such as \"America/New_York\"")
            })?,
            None => TimeZone::UTC,
        };
        manifest.check(pattern, |pattern| parse(pattern, zone))
    }

    /// The first firing after `at`.
    pub fn after(&self, at: Timestamp) -> Option<Timestamp> {
        match self {
            Self::Every(interval) => Some(at + *interval),
            Self::Cron(cron, zone) => {
                let at = whole_second(at).to_zoned_datetime(zone.clone());
                let next = cron.find_next_occurrence(&at, false).ok()?;
                Some(Timestamp::from_jiff(next.timestamp()))
            }
        }
    }

    /// The last firing up to `now`, given that the firing at `first` is due.
    pub fn latest(&self, first: Timestamp, now: Timestamp) -> Timestamp {
        match self {
            Self::Every(interval) => {
                let since_last_ms = whole_ms(now.since(first)) % whole_ms(*interval);
                now.minus(Duration::from_millis(since_last_ms))
            }
            Self::Cron(cron, zone) => {
                let now = whole_second(now).to_zoned_datetime(zone.clone());
                match cron.find_previous_occurrence(&now, true) {
                    Ok(last) => Timestamp::from_jiff(last.timestamp()).max(first),
                    Err(_) => first,
                }
            }
        }
    }
}

fn whole_second(at: Timestamp) -> jiff::Timestamp {
    Timestamp::from_unix_ms(at.unix_ms() / 1000 * 1000).to_jiff()
}

impl std::fmt::Display for Calendar {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Every(interval) => write!(f, "every {}", Unit::Time.show(whole_ms(*interval))),
            Self::Cron(cron, zone) => write!(
                f,
                "{} ({})",
                cron.as_str(),
                zone.iana_name().unwrap_or("UTC")
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The firings in `hours` from `start`, as UTC's `DAY HOUR:MINUTE`.
    fn firings(pattern: &str, zone: &str, start: &str, hours: u64) -> Vec<String> {
        let calendar = parse(pattern, TimeZone::get(zone).unwrap()).unwrap();
        let start = Timestamp::from_jiff(start.parse().unwrap());
        let all = std::iter::successors(calendar.after(start), |at| calendar.after(*at));
        let all = all.take_while(|at| *at <= start + Duration::from_secs(hours * 3600));
        let all = all.inspect(|at| {
            assert_eq!(
                calendar.latest(start, *at + Duration::from_millis(30_500)),
                *at
            )
        });
        all.map(|at| at.to_string()[8..16].replace('T', " "))
            .collect()
    }

    #[test]
    fn weekdays_are_numbered_as_in_unix_cron() {
        // From a Saturday.
        let week = |pattern| firings(pattern, "UTC", "2025-03-01T00:00:00Z", 168);
        assert_eq!(
            week("0 9 * * 1-5"),
            ["03 09:00", "04 09:00", "05 09:00", "06 09:00", "07 09:00"]
        );
        assert_eq!(week("0 9 * * 0"), ["02 09:00"]);
        assert_eq!(week("0 9 * * 7"), ["02 09:00"]);
    }

    #[test]
    fn daily_jobs_fire_once_when_clocks_change_and_hourly_ones_every_real_hour() {
        let new_york = |pattern, start, hours| firings(pattern, "America/New_York", start, hours);
        assert_eq!(
            new_york("0 2 * * *", "2025-03-08T00:00:00Z", 72),
            ["08 07:00", "09 07:00", "10 06:00"]
        );
        assert_eq!(
            new_york("30 1 * * *", "2025-11-01T00:00:00Z", 72),
            ["01 05:30", "02 05:30", "03 06:30"]
        );
        assert_eq!(
            new_york("0 * * * *", "2025-11-02T03:30:00Z", 4),
            ["02 04:00", "02 05:00", "02 06:00", "02 07:00"]
        );
    }

    #[test]
    fn patterns_that_unix_cron_lacks_or_that_never_fire_are_refused() {
        for pattern in ["* * * * * *", "0 9 * *", "61 * * * *", "0 0 30 2 *", ""] {
            assert!(parse(pattern, TimeZone::UTC).is_err(), "{pattern}");
        }
    }
}
