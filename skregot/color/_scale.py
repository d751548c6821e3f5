"""The range of a picture's values, which the solver sees as [0, 1]."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Range = tuple[float, float]


class Scale(NamedTuple):
    low: float
    high: float
    clip: bool  # whether the values lay inside the range, so that results must too
    kind: str  # of the dtype
    looks_signed: bool = False  # guessed as 0 to 1, for values that seem to start at -1
    highlights: str = ""  # of which sort, if any values lay far beyond the range

    @property
    def range(self) -> Range:
        return self.low, self.high

    def to_unit(self, values: NDArray) -> NDArray:
        unit = np.subtract(values, self.low, dtype=np.float64)
        unit /= self.high - self.low
        return unit

    def limits(self, dtype: np.dtype) -> Range:
        """Return the least and the greatest value of a result."""
        if dtype.kind == "f":
            largest = float(min(np.finfo(dtype).max, np.finfo(np.float64).max))
            least, greatest = -largest, largest
        elif dtype.kind == "b":
            least, greatest = 0.0, 1.0
        else:  # the largest 64-bit integers round up as floats, and would wrap
            info = np.iinfo(dtype)
            least, greatest = float(info.min), float(info.max - (info.max >> 52))
        return (max(least, self.low), min(greatest, self.high)) if self.clip else (least, greatest)


UNIT = Scale(0.0, 1.0, False, "float")
