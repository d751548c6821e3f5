"""The known formats, found by a file's content or name, and reading and writing through them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from skregot._formats._format import Bmp, Format
from skregot._formats._gif import Gif
from skregot._formats._heif import Avif, Heic
from skregot._formats._jpeg import Jpeg
from skregot._formats._jpeg_parts import PARTS
from skregot._formats._png import Png
from skregot._formats._profiles import settle_profile
from skregot._formats._raster import Destination, Reader, StillReader
from skregot._formats._still import Request, Still, decoding, representable
from skregot._formats._tiff._format import StreamedTiff
from skregot._formats._video._format import ONLY_READ, Mkv, Mov, Mp4, WebM
from skregot._formats._webp import WebP
from skregot._formats._xmp import without_stale_parts

# Of two that share a structure, the more particular comes first.
FORMATS = {
    f.name: f
    for f in (
        Jpeg(),
        Png(),
        StreamedTiff(),
        WebP(),
        Bmp(),
        Gif(),
        Avif(),
        Heic(),
        Mov(),
        Mp4(),
        WebM(),
        Mkv(),
        *ONLY_READ,
    )
}
NAMES = ", ".join(FORMATS)


def format_of_content(path: Path) -> Format | None:
    """Return the format that a file's first kilobyte shows, or None."""
    with path.open("rb") as file:
        head = file.read(1024)
    return next((format for format in FORMATS.values() if format.recognizes(head)), None)


def format_of_name(path: Path) -> Format | None:
    """Return the format that a file's extension names, or None."""
    return next((f for f in FORMATS.values() if path.suffix.lower() in f.extensions), None)


def output_format(path: Path) -> str:
    """Return the name of the format to write to a path, or raise ValueError if there is none."""
    format = format_of_name(path)
    if format is None or not format.is_written:
        cause = f"{format.name} is only read" if format else "The extension names no picture format"
        usual = ", ".join(f.extensions[0] for f in FORMATS.values() if f.is_written)
        raise ValueError(f"{path}: {cause}. Use one of {usual}.")
    return format.name


def open_reader(path: Path, request: Request) -> Reader:
    """Open a file of any format, for reading frame by frame."""
    format = _format_of(path)
    with _named_if_dicom(path), decoding(path, format.name):
        reader = format.open(path, request, lambda: StillReader(read_still(path, request)))
    still = reader.still
    nodata = request.nodata if still.nodata is None else still.nodata
    still.nodata = representable(nodata, still.pixels.dtype)
    return reader


def read_still(path: Path, request: Request) -> Still:
    """Decode one picture of any format whole, upright and with a usable profile or none."""
    format = _format_of(path)
    with _named_if_dicom(path), decoding(path, format.name):
        still = format.read(path, request)
        settle_profile(still)
        lost = [] if PARTS in still.extras else still.notes  # they have XMP of their own
        still.xmp = still.xmp and without_stale_parts(still.xmp, lost)
    still.pixels = still.pixels.astype(still.pixels.dtype.newbyteorder("="), copy=False)
    return still


def write_still(still: Still, to: Destination) -> list[str]:
    """Write in the still's format, and return notes on what was lost."""
    return FORMATS[still.format].write_file(still, to)


def _format_of(path: Path) -> Format:
    format = format_of_content(path)
    if format is None:
        cause = "It is not a picture in a known format" if path.stat().st_size else "It is empty"
        with _named_if_dicom(path):
            raise ValueError(f"{path}: {cause}. The formats are {NAMES}.")
    return format


@contextmanager
def _named_if_dicom(path: Path) -> Iterator[None]:
    """A DICOM file may start with any 128 bytes, and some are a valid TIFF as well."""
    try:
        yield
    except ValueError:
        with path.open("rb") as file:
            if file.read(132)[128:] != b"DICM":
                raise
        raise ValueError(
            f"{path}: It is a DICOM file, which is not read. Export it as TIFF or, in Python, pass "
            "pydicom's pixel_array to an estimator."
        ) from None
