"""A stream's timestamps, mended so that any container takes them."""

from fractions import Fraction
from typing import Any

import av

from skregot._formats._video._container import Container

# A broadcast stream's time has started anew if it goes this far back, or this far on, in seconds.
_BACK, _ON = 0.5, 10


class Clock:
    """Fills in times that are missing, joins those that jump, and keeps them rising."""

    def __init__(self, stream: Any, origin: Container, tick: Fraction, least_step: int) -> None:
        """Times come in the units of a stream, which is from an `origin`, and leave in ticks."""
        self._tick, self._least_step = tick, least_step
        self._ticks_per_unit = stream.time_base / tick
        self._may_jump = origin.may_jump and stream.type != "subtitle"
        # A broadcast may start at any time at all.
        start = (stream.container.start_time or 0) if origin.is_only_read else 0
        self._shift = -round(Fraction(start, av.time_base) / tick)
        self._last: int | None = None
        self._expected = 0

    def in_ticks(self, units: int | None) -> int:
        return round((units or 0) * self._ticks_per_unit)

    def place(self, time: int | None, length: int) -> int:
        """Take when something is, in the stream's units, and how many ticks it lasts."""
        placed = self._expected if time is None else self.in_ticks(time) + self._shift
        if self._last is not None:
            seconds_off = (placed - self._expected) * self._tick
            if self._may_jump and not -_BACK < seconds_off < _ON:
                self._shift += self._expected - placed
                placed = self._expected
            placed = max(placed, self._last + self._least_step)
        self._last, self._expected = placed, placed + length
        return placed
