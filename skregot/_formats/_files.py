"""Reading and writing one picture file, in whichever format it has."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from skregot._formats._photo import Photo, Refusal, Request
from skregot._formats._profiles import settle_profile
from skregot._formats._registry import FORMATS, NAMES, format_of_content
from skregot._utils._atomic import atomic_write
from skregot.color._scale import Range


def read_photo(path: Path, request: Request) -> Photo:
    format = format_of_content(path)
    if format is None:
        cause = "It is not a picture in a known format" if path.stat().st_size else "It is empty"
        raise ValueError(f"{path}: {cause}. The formats are {NAMES}.")
    with decoding(path, format.name):
        photo = format.read(path, request)
        settle_profile(photo)
    photo.pixels = photo.pixels.astype(photo.pixels.dtype.newbyteorder("="), copy=False)
    return photo


def write_photo(
    path: Path, photo: Photo, quality: int, overwrite: bool = True, data_range: Range | None = None
) -> list[str]:
    """Write in the photo's format, and return notes on what was lost."""
    photo, format = replace(photo, notes=[]), FORMATS[photo.format]
    if photo.n_channels > 3 and not format.holds_bands:
        raise ValueError(
            f"{path}: {format.name} cannot hold {photo.n_channels} channels. Use TIFF."
        )
    format.fit(photo, data_range)
    with atomic_write(path, overwrite) as file:
        format.write(file, photo, quality)
    return photo.notes


@contextmanager
def decoding(path: Path, format: str) -> Iterator[None]:
    """Turn whatever a decoder raises into one line that names the file."""
    try:
        yield
    except (ImportError, Refusal) as error:
        kind = ImportError if isinstance(error, ImportError) else ValueError
        raise kind(f"{path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # each decoder has errors of its own for a damaged file
        detail = " ".join(str(error).split()).rstrip(".")
        raise ValueError(
            f"{path}: It cannot be decoded as {format} ({detail}). It may be damaged or cut "
            "short; save or copy it again."
        ) from error
