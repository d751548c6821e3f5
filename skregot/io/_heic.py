"""HEIC, through pillow-heif."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from skregot.io._exif import PREFIX
from skregot.io._photo import Photo, Request, required

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


def read_heic(path: Path, request: Request) -> Photo:
    """The decoder turns the pixels upright itself."""
    frames = required("pillow_heif", "HEIC").open_heif(path, convert_hdr_to_8bit=False)
    image = frames[request.pick_frame(len(frames))]
    request.check_size(*image.size)
    pixels, info = np.atleast_3d(np.array(image)), image.info
    if pixels.dtype == np.uint16:
        pixels |= pixels >> info["bit_depth"]  # the decoder only shifts, leaving white short
    codes = info.get("nclx_profile")
    return Photo(
        pixels=pixels,
        format="HEIC",
        icc=info.get("icc_profile"),
        cicp=codes and (codes["color_primaries"], codes["transfer_characteristics"]),
        exif=info.get("exif"),
        xmp=info.get("xmp"),
        bits=info["bit_depth"] if pixels.dtype == np.uint16 else 16,
    )


def write_heic(file: BinaryIO, photo: Photo, quality: int) -> None:
    height, width, channels = photo.pixels.shape
    mode = _MODES[channels] + ";16" * (photo.pixels.dtype == np.uint16)
    options: dict[str, Any] = {"exif": photo.exif and PREFIX + photo.exif, "xmp": photo.xmp}
    if photo.cicp:
        options["color_primaries"], options["transfer_characteristics"] = photo.cicp
    elif photo.icc:
        options["icc_profile"] = photo.icc
    encode = required("pillow_heif", "HEIC").encode
    encode(mode, (width, height), photo.pixels.tobytes(), file, quality=quality, **options)
