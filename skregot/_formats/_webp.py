"""WebP, still or animated, through Pillow."""

from collections.abc import Iterator
from io import SEEK_CUR
from typing import Any, BinaryIO

from skregot._formats._animation import AnimatedFormat, Timing
from skregot._formats._still import Still


class WebP(AnimatedFormat):
    """The WebP format. A lossless file stays lossless."""

    name = "WEBP"
    plugin = "WebP"
    extensions = (".webp",)
    holds_grey = False

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(b"RIFF") and head[8:12] == b"WEBP"

    def complete(self, still: Still, image: Any, file: BinaryIO) -> None:
        still.lossless = b"VP8L" in _chunk_names(file)

    def timing(self, timing: Timing, notes: list[str]) -> dict[str, Any]:
        whole = timing.in_ticks(1, 0)
        return super().timing(timing, notes) | {"duration": whole, "background": (0, 0, 0, 0)}

    def options(self, still: Still, quality: int) -> dict[str, Any]:
        webp_options = {
            "quality": quality,
            "lossless": still.lossless or quality == 100,
            "exact": True,
        }
        return super().options(still, quality) | webp_options


def _chunk_names(file: BinaryIO) -> Iterator[bytes]:
    file.seek(12)
    while len(header := file.read(8)) == 8:
        yield header[:4]
        length = (int.from_bytes(header[4:], "little") + 1) & ~1
        file.seek(16 if header[:4] == b"ANMF" else length, SEEK_CUR)  # into an animation's frame
