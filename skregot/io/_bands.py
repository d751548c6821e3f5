"""The band that a file holds, where a multispectral camera writes a file for each."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from skregot._formats._tiff._pages import directory
from skregot._formats._tiff._tags import xmp_in
from skregot._utils._messages import listed
from skregot.io._registry import FORMATS, format_of_content

# As an attribute, or as an element that may hold a list. Pix4D's and DJI's prefixes differ.
_BAND_NAME = re.compile(rb""":BandName(?:=["']([^"']+)|>(.*?)</[\w-]+:BandName>)""", re.DOTALL)
_HEAD = 2**17  # bytes, within which formats other than TIFF have their XMP


def band_of(path: Path) -> str:
    """Return the name that a file's XMP gives its band, in lower case, or an empty string."""
    with suppress(Exception), path.open("rb") as file:  # a flaw is told when the file is read
        xmp = file.read(_HEAD)
        if format_of_content(path) is FORMATS["TIFF"]:
            tags = directory(file, directory(file).next)
            xmp = xmp_in(tags) or b""
        if found := _BAND_NAME.search(xmp):
            return " ".join(re.sub("<.*?>", " ", (found[1] or found[2]).decode()).lower().split())
    return ""


def check_one_band(paths: Iterable[Path], what: str) -> None:
    """Raise ValueError if files that are to share one reference or one map are of several bands."""
    if len(bands := sorted(set(map(band_of, paths)) - {""})) > 1:
        raise ValueError(
            f"{what} are of the bands {listed(bands)}, which would be made alike. Give the files "
            "of one band at a time, or a folder with a reference for each source."
        )
