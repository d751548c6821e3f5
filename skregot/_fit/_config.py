"""A fit's checked parameters, and the steps that they control: sample, palette and map.

The palettes of different images are also made comparable here, in channels and in ICC profile.

References
----------
S. Ferradans, N. Papadakis, G. Peyré and J.-F. Aujol, "Regularized discrete optimal transport", SIAM
Journal on Imaging Sciences 7(3), 1853-1882, 2014. arXiv:1307.5551.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import sparse

from skregot._fit._frame import Frame
from skregot._fit._parameters import Parameters
from skregot.color._background import Background, find_background
from skregot.color._data_range import DataRange, true_black
from skregot.color._icc import convert_colors, same_look
from skregot.color._map import ColorMap
from skregot.color._modes import equalize_masses
from skregot.color._palette import SAMPLE_SIZE, Palette, find_palette, snapped
from skregot.color._picture import check_bands, check_channels, has_spare_band, with_channels
from skregot.color._population import MAX_IMAGES, Population, image_palette
from skregot.transport._settings import check_settings

P = TypeVar("P", bound=Parameters, covariant=True)

_MAX_POOLED = 1024  # pictures, each of which then gives 64 colours


class FitConfig(Generic[P]):
    """The checked `parameters` of a fit, its `seed`, and the solver's `settings`."""

    def __init__(self, parameters: P, seed: int) -> None:
        self.parameters = parameters
        self.seed = seed
        self.settings = check_settings(vars(parameters) | {"kappa": parameters.resolved_kappa})

    @property
    def aligns(self) -> bool:
        """Whether the map includes a global colour change, and is not just a plan's projection."""
        if self.parameters.match != "palette":
            return True
        if self.parameters.align != "auto":
            return bool(self.parameters.align)
        kx, Kx, ky, Ky = self.settings.kappa
        is_strict = 1 in (kx, Kx) and 1 in (ky, Ky)  # the total then leaves a side no freedom
        is_plain = is_strict and not any(self.settings.lam)
        return not is_plain and self.parameters.mass != "uniform"

    @property
    def sample_size(self) -> int:
        """The number of pixels to sample: fewer for a small palette, but only under alignment."""
        parameters = self.parameters
        if parameters.match == "population":
            return SAMPLE_SIZE // 2
        if parameters.quantizer is not None or not self.aligns:
            return SAMPLE_SIZE
        return int(SAMPLE_SIZE * np.clip((parameters.n_colors / Parameters.n_colors) ** 2, 0.25, 1))

    @property
    def max_references(self) -> int:
        """The most pictures that a reference is pooled from, if each is sampled on its own."""
        return MAX_IMAGES if self.parameters.match == "population" else _MAX_POOLED

    def without_images(self) -> "FitConfig[P]":
        """Return the configuration for tables or a bare palette, where "auto" means "palette"."""
        if self.parameters.match != "auto":
            return self
        return FitConfig(replace(self.parameters, match="palette"), self.seed)

    def sample(self, image: Frame, size: int | None = None) -> NDArray:
        """Return up to `size` colours (n, d) of an image, on the unit scale."""
        size = self.sample_size if size is None else size
        return image.sample(self.seed, size, thins_backdrop=self.parameters.match == "range")

    def palette(self, sample: NDArray) -> Palette:
        """Cluster a sample (n, d), and give the colours the masses that the parameters ask for.

        A fit to a population needs no clusters, and gets some of the sample as it is.
        """
        parameters = self.parameters
        if parameters.match == "population" and len(sample):
            return image_palette(sample)
        palette = find_palette(sample, parameters.n_colors, parameters.quantizer, self.seed)
        if parameters.match == "range":
            from_black = palette.shifted(-true_black(parameters.data_range))
            return Palette(palette.colors, equalize_masses(from_black).masses)
        if parameters.match == "palette" and parameters.mass == "uniform" and len(sample):
            return Palette(palette.colors, np.full(len(palette.masses), 1 / len(palette.masses)))
        return palette

    def color_map(self, source: Palette, displacements: NDArray) -> ColorMap:
        """Return the map that extends a palette's displacements (n, d) to all colours."""
        parameters = self.parameters
        if parameters.lightness != 1 and source.colors.shape[1] not in (1, 3):
            raise ValueError(
                f"lightness needs grey or RGB, and there are {source.colors.shape[1]} channels. "
                "Leave it at 1."
            )
        is_camera = parameters.match == "population"
        return ColorMap(
            *source,
            displacements,
            interpolation="log-affine" if is_camera else parameters.interpolation,
            strength=parameters.strength,
            aligned=self.aligns,
            lightness=parameters.lightness,
            regrain=parameters.regrain,
            local=parameters.local,
        )

    def background(self, data_range: DataRange, d: int) -> Background | None:
        """Return the `background` parameter on the unit scale of an image of d channels."""
        return find_background(self.parameters.background, data_range, d)


def barycentric_displacements(plan: sparse.sparray, source: NDArray, target: NDArray) -> NDArray:
    """Return T(X) - X, of shape (n, d), where T is the barycentric projection of a plan (n, m).

    T takes each `source` colour to the mean of the `target` colours that it sends mass to. A colour
    that sends none takes the inverse-distance mean of the four nearest senders' displacements.
    """
    sent = plan @ np.ones(len(target))
    senders = sent > 1e-12 * sent.max()
    shifts = np.empty_like(source)
    shifts[senders] = (plan @ target)[senders] / sent[senders, None] - source[senders]
    if not senders.all():
        ranks = np.arange(1, min(4, senders.sum()) + 1)
        distances, nearest = scipy.spatial.KDTree(source[senders]).query(source[~senders], ranks)
        closeness = 1 / (distances[..., None] ** 2 + 1e-12)
        shifts[~senders] = (closeness * shifts[senders][nearest]).sum(1) / closeness.sum(1)
    return shifts


class Sample(NamedTuple):
    """Colours (n, d) sampled from the named image, on the unit scale, with its ICC profile."""

    name: str
    colors: NDArray
    icc: bytes | None
    starts: tuple[int, ...] = ()  # the first row of each image after the first, if it pools several


class Colors(NamedTuple):
    """The palette of the named image, with the ICC profile that its values are in."""

    name: str
    palette: Palette
    icc: bytes | None

    @property
    def n_channels(self) -> int:
        return self.palette.colors.shape[1]

    def check_beside(self, other: "Colors") -> None:
        """Raise ValueError if the channels of the two cannot be matched."""
        check_bands(self.name, self.n_channels, other.name, other.n_channels)

    def without_spare_band(self, n_matched: int) -> "Colors":
        """Drop a second or fourth band that an image of `n_matched` channels lacks."""
        if not has_spare_band(self.n_channels, n_matched):
            return self
        colors = self.palette.colors[:, :-1].copy()
        return self._replace(palette=Palette(colors, self.palette.masses))

    def in_profile(self, icc: bytes | None) -> Palette:
        """Return the palette converted to another ICC profile."""
        return Palette(self.converted(self.palette.colors, icc), self.palette.masses)

    def converted(self, colors: NDArray, icc: bytes | None) -> NDArray:
        """Convert any colours (n, d) of this image to another ICC profile."""
        if same_look(self.icc, icc):
            return colors
        return with_channels(convert_colors(colors, self.icc, icc), self.n_channels)

    def displacements_from(self, icc: bytes | None, shifts: NDArray) -> NDArray:
        """Convert the palette's displacements (n, d) from the profile `icc` to its own."""
        if not len(shifts) or same_look(icc, self.icc):
            return shifts
        seen = self.in_profile(icc).colors
        start, end = (convert_colors(colors, icc, self.icc) for colors in (seen, seen + shifts))
        return np.asarray(with_channels(end - start, self.n_channels))


class Reference(NamedTuple):
    """A reference's palette, with the `sample` (n, d) that it was clustered from."""

    colors: Colors
    sample: NDArray
    starts: tuple[int, ...] = ()  # as in a `Sample`
    population: Population | None = None  # if it has been fitted already


def sample_of_frame(config: FitConfig, frame: Frame) -> Sample:
    """Sample one image, or one frame of a clip."""
    return Sample(frame.name, config.sample(frame), frame.icc)


def colors_of(config: FitConfig, sample: Sample) -> Colors:
    """Cluster a sample into a palette, which keeps the sample's name and profile."""
    return Colors(sample.name, config.palette(sample.colors), sample.icc)


def colors_of_frame(config: FitConfig, frame: Frame) -> Colors:
    """Sample and cluster one image, or one frame of a clip."""
    return colors_of(config, sample_of_frame(config, frame))


def reference_of(config: FitConfig, sample: Sample) -> Reference:
    """Cluster a sample of the reference."""
    return Reference(colors_of(config, sample), sample.colors, sample.starts)


def pooled_samples(samples: Sequence[Sample]) -> Sample:
    """Pool samples in the channels and the profile of the first that has the most channels."""
    first = max(samples, key=lambda sample: sample.colors.shape[1])
    d = first.colors.shape[1]
    converted = []
    for name, colors, icc, _ in samples:
        check_channels(name, colors.shape[1], first.name, d)
        if not same_look(icc, first.icc):
            colors = snapped(convert_colors(colors, icc, first.icc))
        converted.append(with_channels(colors, d))
    starts = tuple(accumulate(map(len, converted[:-1])))
    return first._replace(colors=np.concatenate(converted), starts=starts)


def with_common_bands(pictures: list[Colors]) -> list[Colors]:
    """Leave out every second or fourth band, unless all the pictures have it."""
    if len({colors.n_channels for colors in pictures}) == 1:
        return pictures
    return [colors.without_spare_band(3) for colors in pictures]


def working_profile(pictures: list[Colors], weights: NDArray) -> bytes | None:
    """Return the ICC profile to solve in: that of the RGB image with the largest weight.

    A tie does not depend on the order of the images.
    """

    def rank(index: int) -> tuple[bool, float, bytes]:
        return pictures[index].n_channels != 3, -weights[index], pictures[index].icc or b""

    return pictures[min(range(len(pictures)), key=rank)].icc
