"""PNG. Pillow cuts 16-bit colour to 8 bits, so imagecodecs takes those pixels."""

from io import BytesIO
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin

from skregot._formats._photo import Photo, Refusal, required
from skregot._formats._pillow import PillowFormat


class Png(PillowFormat):
    name, plugin = "PNG", "Png"
    extensions = (".png",)
    signatures = (b"\x89PNG\r\n\x1a\n",)
    bits = 16

    def complete(self, photo: Photo, image: Any, file: BinaryIO) -> None:
        chunks = _chunks(file)
        if b"cICP" in chunks:
            photo.cicp = chunks[b"cICP"][8], chunks[b"cICP"][9]
        if not photo.exif and "Raw profile type exif" in image.info:  # from ImageMagick and GIMP
            photo.exif = image.getexif().tobytes()
        depth, color_type = chunks[b"IHDR"][16:18]
        if depth == 16 and (color_type or b"tRNS" in chunks):
            if image.tell():
                raise Refusal("Only the first frame of a 16-bit PNG can be read. Split the file.")
            file.seek(0)
            photo.pixels = np.atleast_3d(_codecs().png_decode(file.read()))

    def write(self, file: BinaryIO, photo: Photo, quality: int) -> None:
        if photo.pixels.dtype == np.uint8 or photo.pixels.shape[2] == 1:
            super().write(file, photo, quality)
            return
        # imagecodecs writes no metadata, so Pillow's chunks are put in.
        data = _codecs().png_encode(np.ascontiguousarray(photo.plane))
        Image.new("L", (1, 1)).save(stub := BytesIO(), "PNG", **self.options(photo, quality))
        chunks = _chunks(stub)
        after_header = 8 + len(chunks.pop(b"IHDR"))
        file.writelines([data[:after_header], *chunks.values(), memoryview(data)[after_header:]])

    def options(self, photo: Photo, quality: int) -> dict[str, Any]:
        info = PngImagePlugin.PngInfo()
        if photo.xmp:
            info.add_itxt("XML:com.adobe.xmp", photo.xmp.decode(errors="replace"))
        return super().options(photo, quality) | {"pnginfo": info}


def _codecs() -> Any:
    return required("imagecodecs", "A 16-bit colour PNG")


def _chunks(file: BinaryIO) -> dict[bytes, bytes]:
    """Return the whole chunks that come before the pixels, by name."""
    file.seek(8)
    chunks = {}
    while (header := file.read(8))[4:] not in (b"IDAT", b""):
        chunks[header[4:]] = header + file.read(int.from_bytes(header[:4]) + 4)
    return chunks
