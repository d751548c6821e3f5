"""HEIC, through pillow-heif."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from skregot._formats._boxes import brands
from skregot._formats._exif import PREFIX, make_upright
from skregot._formats._format import Format
from skregot._formats._photo import Photo, Request, required

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


class Heic(Format):
    name = "HEIC"
    extensions = ".heic", ".heif", ".hif"
    holds_hdr = True
    bits = 10

    def recognizes(self, head: bytes) -> bool:
        return bool(brands(head) & {b"heic", b"heix", b"hevc", b"hevx", b"mif1"})

    def read(self, path: Path, request: Request) -> Photo:
        frames = required("pillow_heif", "HEIC").open_heif(path, convert_hdr_to_8bit=False)
        image = frames[request.pick_frame(len(frames))]
        request.check_size(*image.size)
        pixels, info = np.atleast_3d(np.array(image)), image.info
        if pixels.dtype == np.uint16:
            pixels |= pixels >> info["bit_depth"]  # the decoder only shifts, leaving white short
        codes = info.get("nclx_profile")
        photo = Photo(
            pixels=pixels,
            format="HEIC",
            icc=info.get("icc_profile"),
            cicp=codes and (codes["color_primaries"], codes["transfer_characteristics"]),
            exif=info.get("exif"),
            xmp=info.get("xmp"),
            bits=info["bit_depth"] if pixels.dtype == np.uint16 else 16,
        )
        make_upright(photo, rotate=False)  # the decoder has turned the pixels
        return photo

    def write(self, file: BinaryIO, photo: Photo, quality: int) -> None:
        height, width, channels = photo.pixels.shape
        mode = _MODES[channels] + ";16" * (photo.pixels.dtype == np.uint16)
        options: dict[str, Any] = {"exif": photo.exif and PREFIX + photo.exif, "xmp": photo.xmp}
        if photo.cicp:
            options["color_primaries"], options["transfer_characteristics"] = photo.cicp
        elif photo.icc:
            options["icc_profile"] = photo.icc
        encode = required("pillow_heif", "HEIC").encode
        encode(mode, (width, height), photo.pixels.tobytes(), file, quality=quality, **options)
