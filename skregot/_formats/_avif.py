"""AVIF: through Pillow at 8 bits, and through imagecodecs, which has no metadata, above that."""

import struct
from typing import Any, BinaryIO

import numpy as np

from skregot._formats._boxes import brands
from skregot._formats._photo import Photo, required
from skregot._formats._pillow import PillowFormat, lossy_options


class Avif(PillowFormat):
    name, plugin = "AVIF", "Avif"
    extensions = (".avif",)
    holds_hdr = True
    bits = 12

    def recognizes(self, head: bytes) -> bool:
        return bool(brands(head) & {b"avif", b"avis"})

    def complete(self, photo: Photo, image: Any, file: BinaryIO) -> None:
        file.seek(0)
        data = file.read()  # the boxes that tell come before the coded pixels
        if (at := data.find(b"colrnclx")) >= 0:
            photo.cicp = struct.unpack_from(">HH", data, at + 8)
        flags = data[data.index(b"av1C") + 6]
        if flags & 0x40:
            levels, bits = _codecs().avif_decode(data, image.tell()), 12 if flags & 0x20 else 10
            photo.pixels = np.atleast_3d((levels << (16 - bits)) | (levels >> (2 * bits - 16)))
            photo.bits = 12

    def depth_for(self, photo: Photo) -> tuple[int, str]:
        described = photo.exif or photo.xmp or (photo.icc and not photo.cicp)
        if described and not photo.is_hdr:  # HDR would be ruined at 8 bits
            return 8, "skregot's AVIF with metadata"
        return super().depth_for(photo)

    def fit_metadata(self, photo: Photo) -> None:
        super().fit_metadata(photo)
        if photo.is_hdr:
            self.drop_exif_and_xmp(photo)

    def write(self, file: BinaryIO, photo: Photo, quality: int) -> None:
        deep = photo.pixels.dtype == np.uint16
        if not deep and not photo.is_hdr:
            super().write(file, photo, quality)
            return
        primaries, transfer = photo.cicp or (1, 13)
        levels = np.ascontiguousarray(photo.plane >> 4 * deep)
        codes = {"primaries": primaries, "transfer": transfer, "bitspersample": 12 if deep else 8}
        file.write(_codecs().avif_encode(levels, quality, speed=6, **codes))

    def options(self, photo: Photo, quality: int) -> dict[str, Any]:
        return super().options(photo, quality) | lossy_options(photo, quality)


def _codecs() -> Any:
    return required("imagecodecs", "An AVIF of over 8 bits")
