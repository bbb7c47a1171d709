//! Every limit that can be set: its name, unit and default.

use std::fmt::Display;
use std::time::Duration;

use super::text;
use crate::{Error, ErrorKind, Result, Usd};

const KIB: u64 = 1024;
const MIB: u64 = 1024 * KIB;
const GIB: u64 = 1024 * MIB;

/// What a quantity measures. Times are held in milliseconds and sizes in bytes.
#[derive(Clone, Copy)]
pub(crate) enum Unit {
    Time,
    Size,
    Count,
    Money,
}

impl Unit {
    /// Each suffix with its factor. Only those up to the first with a factor of 1 are displayed.
    fn suffixes(self) -> &'static [(&'static str, u64)] {
        match self {
            Self::Time => &[
                ("d", 86_400_000),
                ("h", 3_600_000),
                ("s", 1000),
                ("ms", 1),
                ("m", 60_000),
                ("min", 60_000),
            ],
            Self::Size => &[
                ("GiB", GIB),
                ("MiB", MIB),
                ("KiB", KIB),
                ("bytes", 1),
                ("B", 1),
                ("", 1),
                ("KB", 1000),
                ("MB", 1_000_000),
                ("GB", 1_000_000_000),
            ],
            Self::Count | Self::Money => &[("", 1)],
        }
    }

    pub fn parse(self, text: &str) -> Result<u64> {
        let text = text.trim();
        let suffix_start = text.find(|c: char| !c.is_ascii_digit() && c != '.');
        let (number, suffix) = text.split_at(suffix_start.unwrap_or(text.len()));
        let factor = self
            .suffixes()
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(suffix.trim()));
        let expected = match self {
            Self::Time => "a time such as \"500ms\", \"30s\", \"5m\" or \"2h\"",
            Self::Size => "a size such as \"64KiB\" or \"128MiB\"",
            Self::Count => "a whole number",
            Self::Money => return text.parse().map(Usd::nanos),
        };
        match (number.parse::<f64>(), factor) {
            (Ok(number), Some((_, factor))) => Ok((number * *factor as f64).round() as u64),
            _ => Err(ErrorKind::InvalidRequest.error(format!("{text:?} is not {expected}"))),
        }
    }

    pub fn show(self, value: u64) -> String {
        if let Self::Money = self {
            return format!("${}", Usd::from_nanos(value));
        }
        let fits = |(_, factor): &&(&str, u64)| {
            *factor == 1 || (value > 0 && value.is_multiple_of(*factor))
        };
        let (suffix, factor) = self.suffixes().iter().find(fits).unwrap_or(&("", 1));
        format!("{} {suffix}", value / factor).trim_end().into()
    }
}

/// Reads a time such as `30s`.
pub(crate) fn parse_duration(text: &str) -> Result<Duration> {
    Unit::Time.parse(text).map(Duration::from_millis)
}

/// Each row has a limit, its name, its unit, its default and its maximum.
macro_rules! limits {
    ($($limit:ident = $name:literal, $unit:ident, $default:expr, $max:expr;)*) => {
        /// Nodes of different releases exchange it by position: add variants at the end.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub(crate) enum Limit { $($limit),* }

        const SPECS: &[Spec] = &[$(Spec {
            limit: Limit::$limit,
            name: $name,
            unit: Unit::$unit,
            default: $default,
            max: $max,
        }),*];
    };
}

struct Spec {
    limit: Limit,
    name: &'static str,
    unit: Unit,
    default: u64,
    /// The most that the implementation can honour.
    max: u64,
}

const YEAR_MS: u64 = 365 * 86_400_000;

limits! {
    Cpu = "cpu", Time, 30_000, YEAR_MS;
    Wall = "wall", Time, 60_000, YEAR_MS;
    Memory = "memory", Size, 256 * MIB, 4 * GIB;
    KeySize = "key_size", Size, 2 * KIB, 64 * KIB;
    ValueSize = "value_size", Size, 8 * MIB, 128 * MIB;
    TurnWrites = "turn_writes", Size, 32 * MIB, 256 * MIB;
    MessageSize = "message_size", Size, 8 * MIB, 128 * MIB;
    JsonDepth = "json_depth", Count, 128, 512;
    NameSize = "name_size", Size, 512, 4 * KIB;
    HttpBodySize = "http_body_size", Size, 32 * MIB, 4 * GIB;
    WaitingCalls = "waiting_calls", Count, 10_000, u32::MAX as u64;
    QueuedMessages = "queued_messages", Count, 100_000, u32::MAX as u64;
    ComponentSize = "component_size", Size, 256 * MIB, GIB;
    MaxDuration = "max_duration", Time, 3_600_000, YEAR_MS;
    StopGrace = "stop_grace", Time, 10_000, YEAR_MS;
    MaxSpawns = "max_spawns", Count, 10_000, 100_000;
    LogEntries = "log_entries", Count, 1_000_000, u32::MAX as u64;
    QueuedRuns = "queued_runs", Count, 100_000, u32::MAX as u64;
    ConcurrentRuns = "concurrent_runs", Count, 8192, u32::MAX as u64;
    MaxToolCalls = "max_tool_calls", Count, 50, u32::MAX as u64;
    MaxRecursionDepth = "max_recursion_depth", Count, 5, 1000;
    MaxTokensIn = "max_tokens_in", Count, 100_000, 1 << 50;
    MaxTokensOut = "max_tokens_out", Count, 10_000, 1 << 50;
    MaxCost = "max_cost_usd", Money, u64::MAX, u64::MAX;
    ExportSize = "export_size", Size, 128 * MIB, 256 * MIB;
    FactSize = "fact_size", Size, 64 * KIB, MIB;
    Sockets = "sockets", Count, 10_000, u32::MAX as u64;
    FrameBuffer = "frame_buffer", Size, MIB, 128 * MIB;
    WakesPerMinute = "wakes_per_minute", Count, 60, u32::MAX as u64;
    CompileCpu = "compile_cpu", Time, 120_000, YEAR_MS;
    CompileMemory = "compile_memory", Size, 512 * MIB, 1024 * GIB;
    ActorDisk = "actor_disk", Size, 10 * GIB, 1 << 60;
    AppDisk = "app_disk", Size, 100 * GIB, 1 << 60;
}

impl Limit {
    fn spec(self) -> &'static Spec {
        &SPECS[self as usize]
    }

    pub fn name(self) -> &'static str {
        self.spec().name
    }

    /// A budget has no ceiling unless the operator sets one. The other limits protect the host, so
    /// their defaults are ceilings too.
    fn is_budget(self) -> bool {
        use Limit::{
            MaxCost, MaxDuration, MaxRecursionDepth, MaxTokensIn, MaxTokensOut, MaxToolCalls,
            WakesPerMinute,
        };
        matches!(
            self,
            MaxCost
                | MaxDuration
                | MaxRecursionDepth
                | MaxTokensIn
                | MaxTokensOut
                | MaxToolCalls
                | WakesPerMinute
        )
    }
}

/// A value for each limit, or `None` for its default. The operator's values are the ceilings, and a
/// manifest can lower them for a class.
#[derive(Clone, Debug)]
pub(crate) struct Limits([Option<u64>; SPECS.len()]);

impl Default for Limits {
    fn default() -> Self {
        Self([None; SPECS.len()])
    }
}

impl Limits {
    pub fn get(&self, limit: Limit) -> u64 {
        self.0[limit as usize].unwrap_or(limit.spec().default)
    }

    pub fn duration(&self, limit: Limit) -> Duration {
        Duration::from_millis(self.get(limit))
    }

    pub fn set(&mut self, name: &str, text: &str) -> Result<Limit> {
        let Some(spec) = SPECS.iter().find(|spec| spec.name == name) else {
            let known = text::choices(SPECS.iter().map(|spec| spec.name));
            return Err(ErrorKind::InvalidRequest.error(format!(
                "there is no limit `{name}`; the limits are {known}"
            )));
        };
        let value = spec
            .unit
            .parse(text)
            .map_err(|error| error.context(format_args!("limit `{name}`")))?;
        if value == 0 || value > spec.max {
            let message = format!(
                "limit `{name}` must be over zero and at most {}",
                spec.unit.show(spec.max)
            );
            return Err(ErrorKind::InvalidRequest.error(message));
        }
        self.0[spec.limit as usize] = Some(value);
        Ok(spec.limit)
    }

    /// A copy in which `limit` has this value.
    pub fn with(&self, limit: Limit, value: u64) -> Self {
        let mut limits = self.clone();
        limits.0[limit as usize] = Some(value);
        limits
    }

    /// Brings `limit` down to its ceiling, and returns whether it was over.
    pub fn clamp(&mut self, limit: Limit, ceilings: &Self) -> bool {
        let has_no_ceiling = limit.is_budget() && ceilings.0[limit as usize].is_none();
        let over = !has_no_ceiling && self.get(limit) > ceilings.get(limit);
        if over {
            self.0[limit as usize] = Some(ceilings.get(limit));
        }
        over
    }

    /// As in "the `memory` limit of 256 MiB".
    pub fn describe(&self, limit: Limit) -> String {
        format!(
            "the `{}` limit of {}",
            limit.spec().name,
            limit.spec().unit.show(self.get(limit))
        )
    }

    /// Fails if `actual` is over the limit. `what` names the thing that was measured.
    pub fn check(&self, limit: Limit, actual: usize, what: impl Display) -> Result<()> {
        if actual as u64 <= self.get(limit) {
            return Ok(());
        }
        Err(self.exceeded(
            limit,
            format_args!("{what} ({})", limit.spec().unit.show(actual as u64)),
        ))
    }

    /// A `limit_exceeded` error that names the limit and how to raise it.
    pub fn exceeded(&self, limit: Limit, what: impl Display) -> Error {
        self.exceeded_as(ErrorKind::LimitExceeded, limit, what)
    }

    /// As [`Limits::exceeded`], but the error is of `kind`.
    pub fn exceeded_as(&self, kind: ErrorKind, limit: Limit, what: impl Display) -> Error {
        let described = self.describe(limit);
        let name = limit.spec().name;
        if limit.is_budget() {
            return kind.error(format!(
                "{what} would go over {described}; use less, or raise it in the class's `limits`"
            ));
        }
        kind.error(format!(
            "{what} went over {described}; \
             use less, or raise it with `--limit {name}=...` and in the class's `limits`"
        ))
    }
}
