"""One picture file on its way through a batch: sampled, recoloured and saved."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skregot._fit._advice import NO_REGRAIN_IN_LUT, on_range
from skregot._formats._cube import write_cube
from skregot._formats._files import read_photo, write_photo
from skregot._formats._levels import to_levels
from skregot._formats._photo import Photo, Request
from skregot.color._background import find_background
from skregot.color._map import ColorMap
from skregot.color._palette import SAMPLE_SIZE, sample_colors
from skregot.color._picture import Picture
from skregot.color._scale import Range, find_scale
from skregot.io._paths import Job
from skregot.io._preview import side_by_side, thumbnail


@dataclass(frozen=True)
class Options:
    """How the files of a batch are read and written."""

    data_range: Range | None
    max_pixels: int
    lut_size: int
    quality: int
    force: bool
    n_jobs: int | None
    background: Any


class Frame:
    def __init__(self, path: Path, mask: Path | None, options: Options) -> None:
        self.options = options
        request = Request(None, options.max_pixels)
        self.photo = photo = read_photo(path, request)
        self.picture = Picture(photo.pixels, None, photo.has_alpha, str(path))
        self._selection = None if mask is None else _read_mask(mask, request, self.picture)
        # So that a 12-bit range does not darken an ordinary JPEG in the same batch.
        given = None if photo.pixels.dtype == np.uint8 else options.data_range
        self.scale = find_scale([self._masked_below(1)], given, options.n_jobs)
        self._background = find_background(options.background, self.scale, photo.n_channels)
        photo.notes += on_range(self.scale, "It")

    def sample(self, seed: int, size: int = SAMPLE_SIZE) -> NDArray:
        return sample_colors([self._masked_below(128)], [self.scale], seed, size, self._background)

    def save(self, job: Job, color_map: ColorMap, reference: NDArray | None = None) -> list[str]:
        """Write the job's files, and return notes on what was lost. `reference` is a thumbnail."""
        options, before = self.options, self.photo
        color_map = color_map._replace(background=self._background)
        after = replace(
            before, pixels=self._recolored(color_map), format=job.format or before.format
        )
        if job.lut:
            lut = color_map.to_lut(options.lut_size, self.scale.clip)
            before.notes += [NO_REGRAIN_IN_LUT] * bool(color_map.regrain)
            write_cube(job.lut, lut, title=job.source.name)
        notes = write_photo(job.output, after, options.quality, options.force, options.data_range)
        if job.preview:
            panels = [thumbnail(before, self.scale), reference, thumbnail(after, self.scale)]
            sheet = side_by_side([panel for panel in panels if panel is not None], job.preview)
            write_photo(job.preview, sheet, options.quality, options.force)
        return [*before.notes, *notes]

    def _masked_below(self, level: int) -> Picture:
        if self._selection is None:
            return self.picture
        hidden = np.broadcast_to(self._selection < level, self.picture.data.shape)
        return replace(self.picture, mask=hidden)

    def _recolored(self, color_map: ColorMap) -> NDArray:
        pixels = self.picture.data
        out = np.empty(pixels.shape, pixels.dtype)
        color_map.apply(self._masked_below(1), self.scale, out, self.options.n_jobs)
        if self._selection is not None:
            for region in self.picture.regions():
                selection = self._selection[region][..., 0]
                edge = (selection > 0) & (selection < 255)
                old = pixels[region][edge].astype(float)
                mixed = old + selection[edge][:, None] / 255 * (out[region][edge] - old)
                out[region][edge] = mixed if pixels.dtype.kind == "f" else np.rint(mixed)
        return out


def _read_mask(path: Path, request: Request, picture: Picture) -> NDArray:
    """Return (height, width, 1) levels, from 0 for "leave alone" to 255 for "recolour"."""
    mask = read_photo(path, request)
    sizes = [f"{shape[1]} x {shape[0]}" for shape in (picture.data.shape, mask.pixels.shape)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"{picture.name} is {sizes[0]}, but the mask {path} is {sizes[1]}. Resize the mask."
        )
    values = mask.pixels[..., : mask.n_channels].max(axis=2, keepdims=True)
    if mask.has_alpha and np.ptp(mask.pixels[..., -1]):
        values = mask.pixels[..., -1:]
    if not values.max() > 0:
        raise ValueError(f"The mask {path} is all black. Paint white what should count.")
    # Labelling tools save 0 and 1, which should select as 0 and 255 do.
    return to_levels(Photo(values / np.float32(values.max())), np.uint8)
