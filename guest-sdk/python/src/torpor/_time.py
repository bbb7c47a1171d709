"""Times and durations, as the host counts them."""

from datetime import UTC, datetime, timedelta
from typing import TypeAlias

Duration: TypeAlias = timedelta | float
"""A `timedelta`, or a number of seconds."""

_EPOCH = datetime.fromtimestamp(0, UTC)
_MILLISECOND = timedelta(milliseconds=1)
_MAX_SECONDS = timedelta.max.days * 24 * 3600
_LAST_MS = (datetime.max.replace(tzinfo=UTC) - _EPOCH) // _MILLISECOND


def whole_ms(duration: Duration) -> int:
    """Rounded up, so that nothing happens early. Less than nothing is nothing.

    Seconds beyond what a `timedelta` holds, infinity included, count as the most that it does.
    """
    if not isinstance(duration, timedelta):
        duration = timedelta(seconds=min(max(duration, 0), _MAX_SECONDS))
    whole, rest = divmod(duration, _MILLISECOND)
    return max(0, whole + bool(rest))


def optional_ms(duration: Duration | None) -> int | None:
    return None if duration is None else whole_ms(duration)


def unix_ms(at: datetime) -> int:
    """A time without a zone is in UTC, which is a guest's local time."""
    if not isinstance(at, datetime):
        raise TypeError(f"a time must be a datetime, not {type(at).__name__}")
    return whole_ms((at if at.tzinfo else at.replace(tzinfo=UTC)) - _EPOCH)


def from_unix_ms(ms: int) -> datetime:
    return _EPOCH + min(ms, _LAST_MS) * _MILLISECOND
