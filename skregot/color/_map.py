"""Colour maps: a palette's displacements, extended to all colours."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._utils._memo import Memo, digest
from skregot.color._background import Background
from skregot.color._lattice import Lattice, fit_lattice
from skregot.color._painter import Painter
from skregot.color._picture import Picture
from skregot.color._scale import Range, Scale

# Lattices are rebuilt on demand, which keeps fitted state small and plain.
_lattices: Memo[Lattice] = Memo(8)


class ColorMap(NamedTuple):
    """`interpolation` is "smooth", "nearest", "snap", which returns the nearest colour, or
    "curves", for which each channel of the colours holds the knots of a curve of its own.

    A map with no colours, that of a blank picture, changes nothing.
    """

    colors: NDArray
    masses: NDArray
    displacements: NDArray
    interpolation: str
    strength: float = 1.0
    aligned: bool = False  # whether the displacements hold a global change, such as a gain
    lightness: float = 1.0
    background: Background | None = None
    regrain: float = 0.0

    @property
    def is_identity(self) -> bool:
        return not len(self.colors) or not self.strength

    def apply(self, picture: Picture, scale: Scale, out: NDArray, n_jobs: int | None) -> None:
        """Write the recoloured picture to `out`, which has its shape and dtype."""
        if self.is_identity:
            out[...] = picture.data
        else:
            Painter(self, picture, scale, picture.n_pixels).paint(picture, out, n_jobs)

    def of_colors(self, colors: NDArray, clip: bool = False) -> NDArray:
        """Map colours that are already on the unit scale."""
        out = np.empty(colors.shape)
        self.apply(Picture(colors, None, False, ""), Scale(0, 1, clip, "float"), out, 1)
        return out

    def reversed(self) -> "ColorMap":
        """Return the map that takes the palette's colours back from where they end."""
        if self.is_identity:
            return self
        ends = self._replace(background=None).of_colors(self.colors)
        return self._replace(colors=ends, displacements=self.colors - ends, strength=1, lightness=1)

    def to_lut(self, size: int, clip: bool, domain: Range = (0.0, 1.0)) -> NDArray:
        """Tabulate the map on a regular grid over a cube of the unit scale."""
        d = self.colors.shape[1]
        if d not in (1, 3):
            raise ValueError(f"A LUT needs 1 or 3 colour channels, and this map has {d}.")
        grid = np.stack(np.meshgrid(*[np.linspace(*domain, size)] * d, indexing="ij"), axis=-1)
        return self.of_colors(grid.reshape(-1, d), clip).reshape(grid.shape)

    def lattice(self) -> Lattice:
        anchors = self.colors, self.masses, self.displacements
        return _lattices.get(digest(*anchors), lambda: fit_lattice(*anchors))
