"""Reading and writing one picture file, in whichever format it has."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from skregot._formats._errors import decoding
from skregot._formats._format import Format
from skregot._formats._medium import Medium, Output, PaintFor
from skregot._formats._photo import Photo, Request
from skregot._formats._profiles import settle_profile
from skregot._formats._raster import ArrayRaster, Raster
from skregot._formats._registry import FORMATS, NAMES, format_of_content
from skregot._formats._xmp import without_stale_parts
from skregot._utils._atomic import atomic_write
from skregot.color._scale import Range


class Still(Medium):
    def __init__(self, photo: Photo) -> None:
        self.photo, self._raster = photo, ArrayRaster(photo.pixels, photo.valid)

    def rasters(self) -> Iterator[Raster]:
        yield self._raster

    def write(self, output: Output, paint_for: PaintFor) -> list[str]:
        pixels = paint_for(0, self._raster)(self._raster, self._raster.whole)
        photo = replace(self.photo, pixels=pixels, format=output.format.name)
        return write_photo(output.path, photo, output.quality, output.overwrite, output.data_range)


def open_medium(path: Path, request: Request) -> Medium:
    format = _format_of(path)
    with decoding(path, format.name):
        return format.open(path, request, lambda: Still(read_photo(path, request)))


def read_photo(path: Path, request: Request) -> Photo:
    format = _format_of(path)
    with decoding(path, format.name):
        photo = format.read(path, request)
        settle_profile(photo)
        photo.xmp = photo.xmp and without_stale_parts(photo.xmp, photo.notes)
    photo.pixels = photo.pixels.astype(photo.pixels.dtype.newbyteorder("="), copy=False)
    return photo


def write_photo(
    path: Path, photo: Photo, quality: int, overwrite: bool = True, data_range: Range | None = None
) -> list[str]:
    """Write in the photo's format, and return notes on what was lost."""
    photo, format = replace(photo, notes=[]), FORMATS[photo.format]
    if format.is_video:
        raise ValueError(f"{path}: One picture cannot be saved as a video.")
    if photo.n_channels > 4 and not format.holds_bands:
        raise ValueError(
            f"{path}: {format.name} cannot hold {photo.n_channels} channels. Use TIFF."
        )
    format.fit(photo, data_range)
    with atomic_write(path, overwrite) as file:
        format.write(file, photo, quality)
    return photo.notes


def _format_of(path: Path) -> Format:
    format = format_of_content(path)
    if format is None:
        cause = "It is not a picture in a known format" if path.stat().st_size else "It is empty"
        raise ValueError(f"{path}: {cause}. The formats are {NAMES}.")
    return format
