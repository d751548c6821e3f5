"""What the formats that go through Pillow have in common."""

from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from skregot._formats._exif import PREFIX, make_upright
from skregot._formats._format import Format
from skregot._formats._photo import Photo, Request
from skregot._formats._profiles import to_srgb
from skregot.color._pil import in_plain_mode


class PillowFormat(Format):
    plugin: str  # as in PIL.{plugin}ImagePlugin

    def read(self, path: Path, request: Request) -> Photo:
        photo = self.decode(path, request)
        make_upright(photo, rotate=True)
        return photo

    def decode(self, path: Path, request: Request) -> Photo:
        import_module(f"PIL.{self.plugin}ImagePlugin")
        with path.open("rb") as file:
            # Image.open would apply Pillow's own pixel limit, which is low and global.
            image: Any = Image.OPEN[self.name][0](file, "")
            request.check_size(*image.size)
            frame = request.pick_frame(self.count_frames(image))
            if frame:
                image.seek(frame)
                request.check_size(*image.size)
            self.load(image)
            photo = _photo_of(image, self.name)
            self.complete(photo, image, file)
            return photo

    def count_frames(self, image: Any) -> int:
        return getattr(image, "n_frames", 1)

    def load(self, image: Any) -> None:
        image.load()

    def complete(self, photo: Photo, image: Any, file: BinaryIO) -> None:
        """Add to the photo what Pillow does not tell, or reads wrongly."""

    def write(self, file: BinaryIO, photo: Photo, quality: int) -> None:
        Image.fromarray(photo.plane).save(file, self.name, **self.options(photo, quality))

    def options(self, photo: Photo, quality: int) -> dict[str, Any]:
        """Return the keywords for Pillow's `save`."""
        exif = photo.exif and PREFIX + photo.exif
        options = {"icc_profile": photo.icc, "exif": exif, "xmp": photo.xmp, "dpi": photo.dpi}
        return {name: value for name, value in options.items() if value}


def lossy_options(photo: Photo, quality: int) -> dict[str, Any]:
    if photo.n_channels == 3:
        return {"quality": quality, "subsampling": "4:4:4" if quality >= 90 else "4:2:0"}
    return {"quality": quality}


def _photo_of(image: Image.Image, format: str) -> Photo:
    info, icc, notes = image.info, image.info.get("icc_profile") or None, []
    if image.mode in ("CMYK", "LAB"):
        notes.append(f"It is {image.mode}, and was converted to sRGB.")
        image, icc = to_srgb(image, icc), None
    xmp = info.get("xmp")
    return Photo(
        pixels=np.atleast_3d(np.asarray(in_plain_mode(image))),
        format=format,
        icc=icc,
        exif=info.get("exif"),
        xmp=xmp.encode() if isinstance(xmp, str) else xmp,
        dpi=info.get("dpi"),
        notes=notes,
    )
