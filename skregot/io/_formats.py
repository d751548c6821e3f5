"""The file formats: how to recognise them, and what each can hold."""

from pathlib import Path
from typing import NamedTuple


class Format(NamedTuple):
    extensions: tuple[str, ...]
    deep: bool  # more than 8 bits
    alpha: bool
    metadata: bool  # ICC, EXIF and XMP
    grey: bool


FORMATS = {
    "JPEG": Format((".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"), False, False, True, True),
    "PNG": Format((".png",), True, True, True, True),
    "TIFF": Format((".tif", ".tiff"), True, True, True, True),
    "WEBP": Format((".webp",), False, True, True, False),
    "BMP": Format((".bmp",), False, False, False, True),
    "GIF": Format((".gif",), False, False, False, True),
    "AVIF": Format((".avif",), True, True, True, True),
    "HEIC": Format((".heic", ".heif", ".hif"), True, True, True, True),
}
NAMES = ", ".join(FORMATS)

_SIGNATURES = {
    b"\xff\xd8\xff": "JPEG",
    b"\x89PNG\r\n\x1a\n": "PNG",
    b"II*\0": "TIFF",
    b"MM\0*": "TIFF",
    b"II+\0": "TIFF",
    b"MM\0+": "TIFF",
    b"GIF87a": "GIF",
    b"GIF89a": "GIF",
}


def format_of_content(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(64)
    if head.startswith(b"RIFF") and head[8:12] == b"WEBP":
        return "WEBP"
    if head.startswith(b"BM") and head[15:18] == b"\0\0\0":  # a text can start with BM too
        return "BMP"
    if head[4:8] == b"ftyp":
        brands = {head[i : i + 4] for i in range(8, min(int.from_bytes(head[:4]), 64), 4)}
        if brands & {b"avif", b"avis"}:
            return "AVIF"
        return "HEIC" if brands & {b"heic", b"heix", b"hevc", b"hevx", b"mif1"} else None
    return next((name for start, name in _SIGNATURES.items() if head.startswith(start)), None)


def format_of_name(path: Path) -> str | None:
    suffix = path.suffix.lower()
    return next((name for name, format in FORMATS.items() if suffix in format.extensions), None)


def output_format(path: Path) -> str:
    name = format_of_name(path)
    if name is None:
        usual = ", ".join(format.extensions[0] for format in FORMATS.values())
        raise ValueError(f"{path}: The extension names no picture format. Use one of {usual}.")
    return name
