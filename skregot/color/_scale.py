"""The range of a picture's values, which the solver sees as [0, 1]."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._utils._threads import for_each
from skregot.color._picture import Picture, Region

Range = tuple[float, float]

# Fractional values up to here are highlights above 1, not a very dark picture out of 255.
_HIGHLIGHT_LIMIT = 16
# Resampling a float picture overshoots its range by less than this.
_OVERSHOOT = 1.5


class Scale(NamedTuple):
    low: float
    high: float
    clip: bool  # whether the values lay inside the range, so that results must too
    kind: str  # of the dtype
    looks_signed: bool = False  # guessed as 0 to 1, for values that seem to start at -1

    def to_unit(self, values: NDArray) -> NDArray:
        unit = values.astype(np.float64)
        unit -= self.low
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


def kind_of(dtype: np.dtype) -> str:
    """Name the class of dtypes that are taken to share a range."""
    if dtype.kind == "f":
        return "float"
    return dtype.name if dtype.name in ("bool", "uint8", "uint16") else "integer"


def find_scale(
    pictures: list[Picture], given: Range | None, n_jobs: int | None, fitted: Scale | None = None
) -> Scale:
    """Check the values of pictures that share a dtype, and find their one scale.

    A fitted scale holds for data of its own kind, so that a dark tile is read as the whole
    picture was.
    """
    kind = kind_of(pictures[0].data.dtype)
    natural = {"bool": 1.0, "uint8": 255.0, "uint16": 65535.0}.get(kind)
    if natural and given is None:
        return Scale(0.0, natural, True, kind)
    extremes = np.array([_extremes(picture, n_jobs) for picture in pictures])
    least, greatest = extremes[:, 0].min(), extremes[:, 1].max()
    if fitted and given:
        return fitted
    if fitted and fitted.kind == kind:
        levels_for_unit_model = fitted.clip and fitted.high == 1 and greatest > _HIGHLIGHT_LIMIT
        if not levels_for_unit_model:
            return fitted
    low, high = given or (0.0, _guess_maximum(pictures, max(greatest, -least, 0)))
    signed = not given and -1.1 < least < -0.25 and greatest < 1.1
    return Scale(low, high, bool(low <= least and greatest <= high), kind, bool(signed))


def extremes_of(picture: Picture, n_jobs: int | None) -> NDArray:
    """Return a few of a picture's values, for which `find_scale` would decide as for all."""
    least, greatest = _extremes(picture, n_jobs)
    if least > greatest:
        return np.empty(0)
    whole_ends = not (least % 1 or greatest % 1) and picture.data.dtype.kind == "f"
    if whole_ends and max(greatest, -least) <= _HIGHLIGHT_LIMIT and _has_fractions(picture):
        return np.array([least, least + 0.5, greatest])
    return np.array([least, greatest])


def shared_scales(scales: list[Scale]) -> list[Scale]:
    """Give scales that were guessed one by one the widest range of their kind."""
    widest = {scale.kind: scale.high for scale in sorted(scales, key=lambda scale: scale.high)}
    return [scale._replace(high=widest[scale.kind]) for scale in scales]


def _guess_maximum(pictures: list[Picture], peak: float) -> float:
    slack = 1.0
    if pictures[0].data.dtype.kind == "f":
        slack = _OVERSHOOT
        if peak <= 1 or (peak <= _HIGHLIGHT_LIMIT and any(map(_has_fractions, pictures))):
            return 1.0
    return next((full for full in (255.0, 65535.0) if peak <= slack * full), float(peak))


def _has_fractions(picture: Picture) -> bool:
    return any((_visible(picture, region) % 1).any() for region in picture.regions())


def _visible(picture: Picture, region: Region) -> NDArray:
    values, _, hidden = picture.chunk(region)
    if hidden is not None and hidden.any():
        values = values[~hidden]
    if picture.has_alpha and not np.isfinite(values[:, -1]).all():
        return values  # so that it is reported
    return values[:, : picture.n_channels]


def _extremes(picture: Picture, n_jobs: int | None) -> Range:
    def of_region(region: Region) -> Range:
        values = _visible(picture, region)
        least, greatest = (float(values.min()), float(values.max())) if values.size else (0, 0)
        if not np.isfinite([least, greatest]).all():
            raise ValueError(
                f"{picture.name} contains NaN or infinity. Replace those values, or mask them "
                "with numpy.ma.masked_invalid."
            )
        return (least, greatest) if values.size else (np.inf, -np.inf)

    lows, highs = zip(*for_each(of_region, picture.regions(), n_jobs), strict=True)
    return min(lows), max(highs)
