"""A page's samples as the rest of the package wants them: any alpha last, and straight."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._formats._levels import premultiplied, unpremultiplied
from skregot._formats._tiff._codes import CIELAB
from skregot._formats._tiff._tags import ALPHAS, PREMULTIPLIED
from skregot.color._srgb import from_linear

# From XYZ under D50, with white as (1, 1, 1), to linear sRGB.
_D50_TO_SRGB = np.array(
    [[3.0217, -1.6169, -0.4048], [-0.9438, 1.9162, 0.0276], [0.0694, -0.2290, 1.1596]]
)


class Samples(NamedTuple):
    size: int
    alpha: int | None  # its index. A band is alpha only if the file says so.
    is_premultiplied: bool

    @classmethod
    def of(cls, count: int, extras: Any) -> "Samples":
        kinds = [0] * (count - len(extras)) + list(extras)
        alpha = next((k for k, kind in enumerate(kinds) if k and kind in ALPHAS), None)
        return cls(count, alpha, alpha is not None and kinds[alpha] == PREMULTIPLIED)

    def unpack(self, pixels: NDArray) -> NDArray:
        if self.alpha not in (None, self.size - 1):
            pixels = pixels[..., self._order()]
        return unpremultiplied(pixels) if self.is_premultiplied else pixels

    def pack(self, pixels: NDArray) -> NDArray:
        pixels = premultiplied(pixels) if self.is_premultiplied else pixels
        if self.alpha not in (None, self.size - 1):
            pixels = pixels[..., np.argsort(self._order())]
        return pixels

    def _order(self) -> list[int]:
        return sorted(range(self.size), key=lambda k: k == self.alpha)


def lab_to_srgb(pixels: NDArray, photometric: int) -> NDArray:
    """Convert 16-bit Lab, whose a and b are signed in CIELAB and offset in ICCLAB."""
    out = pixels.astype(np.uint16)
    for row in out:
        signed = photometric == CIELAB
        opposed = row[:, 1:3].view(np.int16) / 256 if signed else row[:, 1:3] / 256 - 128
        f = (row[:, :1] / (655.35 if signed else 652.8) + 16) / 116
        f = f + opposed @ np.array([[1 / 500, 0, 0], [0, 0, -1 / 200]])
        xyz = np.where(f > 6 / 29, f**3, (f - 4 / 29) * 108 / 841)
        linear = np.einsum("ck,ik->ic", _D50_TO_SRGB, xyz).clip(0, 1)
        row[:, :3] = np.rint(65535 * from_linear(linear))
    return out
