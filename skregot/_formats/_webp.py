"""WebP."""

from collections.abc import Iterator
from io import SEEK_CUR
from typing import Any, BinaryIO

from skregot._formats._photo import Photo
from skregot._formats._pillow import PillowFormat


class WebP(PillowFormat):
    name, plugin = "WEBP", "WebP"
    extensions = (".webp",)
    holds_grey = False

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(b"RIFF") and head[8:12] == b"WEBP"

    def complete(self, photo: Photo, image: Any, file: BinaryIO) -> None:
        photo.lossless = b"VP8L" in _chunk_names(file)

    def options(self, photo: Photo, quality: int) -> dict[str, Any]:
        own = {"quality": quality, "lossless": photo.lossless or quality == 100, "exact": True}
        return super().options(photo, quality) | own


def _chunk_names(file: BinaryIO) -> Iterator[bytes]:
    file.seek(12)
    while len(header := file.read(8)) == 8:
        yield header[:4]
        file.seek((int.from_bytes(header[4:], "little") + 1) & ~1, SEEK_CUR)
