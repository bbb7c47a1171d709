"""A durable counter."""

from dataclasses import field
from datetime import UTC, datetime, timedelta

from torpor import Actor, alarm


class Counter(Actor):
    count: int = 0
    # When each postponed increment is due. An actor has one alarm, which is set for the earliest.
    postponed: list[datetime] = field(default_factory=list)

    def increment(self) -> int:
        """Adds one, and returns the count."""
        self.count += 1
        return self.count

    def get(self) -> int:
        """Returns the count."""
        return self.count

    def increment_later(self, ms: int) -> None:
        """Adds one after `ms` milliseconds, even if the server restarts meanwhile."""
        self.postponed.append(datetime.now(UTC) + timedelta(milliseconds=ms))
        self.ctx.alarm.set(min(self.postponed))

    @alarm
    def catch_up(self) -> None:
        now = datetime.now(UTC)
        self.count += sum(due <= now for due in self.postponed)
        self.postponed = [due for due in self.postponed if due > now]
        if self.postponed:
            self.ctx.alarm.set(min(self.postponed))
