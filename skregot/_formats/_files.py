"""Reading and writing one picture file, in whichever format it has."""

from pathlib import Path

from skregot._formats._errors import decoding
from skregot._formats._format import Format
from skregot._formats._medium import Medium, Still
from skregot._formats._nodata import representable
from skregot._formats._photo import Photo, Request
from skregot._formats._profiles import settle_profile
from skregot._formats._registry import FORMATS, NAMES, format_of_content
from skregot._formats._writer import Destination
from skregot._formats._xmp import without_stale_parts


def open_medium(path: Path, request: Request) -> Medium:
    format = _format_of(path)
    with decoding(path, format.name):
        medium = format.open(path, request, lambda: Still(read_photo(path, request)))
    photo = medium.photo
    nodata = request.nodata if photo.nodata is None else photo.nodata
    photo.nodata = representable(nodata, photo.pixels.dtype)
    return medium


def read_photo(path: Path, request: Request) -> Photo:
    format = _format_of(path)
    with decoding(path, format.name):
        photo = format.read(path, request)
        settle_profile(photo)
        photo.xmp = photo.xmp and without_stale_parts(photo.xmp, photo.notes)
    photo.pixels = photo.pixels.astype(photo.pixels.dtype.newbyteorder("="), copy=False)
    return photo


def write_photo(path: Path, photo: Photo, quality: int, overwrite: bool = True) -> list[str]:
    """Write in the photo's format, and return notes on what was lost."""
    return FORMATS[photo.format].write_file(photo, Destination(path, quality, overwrite))


def _format_of(path: Path) -> Format:
    format = format_of_content(path)
    if format is None:
        cause = "It is not a picture in a known format" if path.stat().st_size else "It is empty"
        raise ValueError(f"{path}: {cause}. The formats are {NAMES}.")
    return format
