"""What the fitters that compare two palettes have in common."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot._fit._config import Colors
from skregot._fit._fitter import Fitter, Inputs, Transfer
from skregot.color._icc import convert_colors, same_look
from skregot.color._palette import Palette, palette_with_channels, require_colors, snapped
from skregot.transport._progress import WarmStart
from skregot.transport._solve import TransportResult


class PaletteMatch(NamedTuple):
    """The `displacements` (n, d) of a source's palette, and its plan to the reference's."""

    displacements: NDArray
    result: TransportResult


class PaletteFitter(Fitter):
    """Brings two palettes into the same channels and profile, and has a subclass match them."""

    def fit(self, inputs: Inputs) -> Transfer:
        source, (reference, sample, *_) = inputs.palettes()
        require_colors(sample, reference.name)
        source.check_beside(reference)
        was_clustered = len(sample) > len(reference.palette.colors)
        if reference.n_channels == 3 and was_clustered and not same_look(reference.icc, source.icc):
            # Converting before clustering makes the palette independent of the stored profile.
            converted = snapped(convert_colors(sample, reference.icc, source.icc))
            reference = Colors(reference.name, self.config.palette(converted), source.icc)
        palette = source.without_spare_band(reference.n_channels).palette
        target = reference.without_spare_band(source.n_channels).in_profile(source.icc)
        notes = self._warnings(palette, target)
        target = palette_with_channels(target, palette.colors.shape[1])
        displacements, result = self.match_palettes(palette, target)
        color_map = self.config.color_map(palette, displacements)
        return Transfer(color_map, self.config.parameters.match, target, result, sample, notes)

    def match_palettes(
        self, source: Palette, target: Palette, start: WarmStart | None = None
    ) -> PaletteMatch:
        """Match palettes in one profile. A solver may `start` from an earlier plan between them."""
        if len(source.colors) and len(target.colors):
            return self._match(source, palette_with_channels(target, source.colors.shape[1]), start)
        plan = sparse.csr_array((len(source.colors), len(target.colors)))
        nothing = TransportResult(plan, 0.0, 0.0, 0, True, np.zeros((1, 3)))
        return PaletteMatch(np.zeros_like(source.colors), nothing)

    def _match(self, source: Palette, target: Palette, start: WarmStart | None) -> PaletteMatch:
        """Match palettes that have the same channels, and are not blank."""
        raise NotImplementedError

    def _warnings(self, source: Palette, target: Palette) -> list[str]:
        """Warn if the reference cannot give what the user wants."""
        raise NotImplementedError
