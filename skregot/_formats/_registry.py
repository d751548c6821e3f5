"""The known formats, found by a file's content or its name."""

from pathlib import Path

from skregot._formats._avif import Avif
from skregot._formats._bmp import Bmp
from skregot._formats._format import Format
from skregot._formats._gif import Gif
from skregot._formats._heic import Heic
from skregot._formats._jpeg import Jpeg
from skregot._formats._png import Png
from skregot._formats._tiff._medium import StreamedTiff
from skregot._formats._video._format import ONLY_READ, Mkv, Mov, Mp4, WebM
from skregot._formats._webp import WebP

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
    with path.open("rb") as file:
        head = file.read(1024)
    return next((format for format in FORMATS.values() if format.recognizes(head)), None)


def format_of_name(path: Path) -> Format | None:
    return next((f for f in FORMATS.values() if path.suffix.lower() in f.extensions), None)


def output_format(path: Path) -> str:
    format = format_of_name(path)
    if format is None or not format.is_written:
        cause = f"{format.name} is only read" if format else "The extension names no picture format"
        usual = ", ".join(f.extensions[0] for f in FORMATS.values() if f.is_written)
        raise ValueError(f"{path}: {cause}. Use one of {usual}.")
    return format.name
