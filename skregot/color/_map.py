"""Colour maps: a palette's displacements, extended to all colours."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._utils._memo import Memo, digest
from skregot.color._background import Background
from skregot.color._lattice import NOISE, Lattice, fit_lattice
from skregot.color._lut import Lut

# Lattices are rebuilt on demand, which keeps fitted state small and plain.
_lattices: Memo[Lattice] = Memo(8)


class ColorMap(NamedTuple):
    """`interpolation` is "smooth", "nearest", "snap", which returns the nearest colour,
    "curves", for which each channel of the colours holds the knots of a curve of its own, or
    "lut", for which the colours only say how many channels there are.

    Any other map with no colours, that of a blank picture, changes nothing.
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
    # For a map from pairs of pixels, the lattice's `noise`. Its palette is surer than a plan's,
    # and may lack much of the picture, so the gain goes on beyond it.
    pair_noise: float = 0.0
    lut: Lut | None = None
    lighting: NDArray | None = None
    local: float = 0.0  # the share of the lighting to apply

    @property
    def is_identity(self) -> bool:
        return not (len(self.colors) or self.lut) or not self.strength

    @property
    def applied_lighting(self) -> NDArray | None:
        if self.lighting is None or not self.local:
            return None
        return self.lighting * np.float32(self.local * self.strength)

    def lattice(self, open_ended: bool) -> Lattice:
        anchors = self.colors, self.masses, self.displacements
        options = open_ended or bool(self.pair_noise), self.pair_noise or NOISE
        return _lattices.get((digest(*anchors), options), lambda: fit_lattice(*anchors, *options))
