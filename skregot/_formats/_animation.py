"""Animated GIF, WebP and PNG. Pillow writes them whole, so their frames are held in memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from skregot._formats._errors import decoding
from skregot._formats._exif import make_upright
from skregot._formats._medium import Medium, Output, PaintFor
from skregot._formats._photo import Photo, Refusal, Request
from skregot._formats._pillow import PillowFormat, photo_of
from skregot._formats._profiles import settle_profile
from skregot._formats._raster import ArrayRaster, Raster
from skregot._utils._atomic import atomic_write


class AnimatedFormat(PillowFormat):
    def open(self, path: Path, request: Request, whole: Callable[[], Medium]) -> Medium:
        with path.open("rb") as file:
            try:
                image = self.image(file, request)
            except Refusal:
                raise
            except Exception:  # reading it whole knows what to do about that
                return whole()
            several = getattr(image, "is_animated", False)
        return Animation(path, self, request) if several else whole()

    def frame(self, photo: Photo) -> Any:
        """Return a frame as the image that Pillow should be given."""
        return Image.fromarray(photo.plane)

    def timing(self, info: dict[str, Any], durations: list[float], plays: int) -> dict[str, Any]:
        """Return the keywords for Pillow's `save`. No limit to the `plays` is 0."""
        return {"duration": durations, "loop": plays}

    def plays(self, info: dict[str, Any]) -> int:
        return info.get("loop", 0)


class Animation(Medium):
    is_sequence = True

    def __init__(self, path: Path, format: AnimatedFormat, request: Request) -> None:
        self._path, self._format, self._request = path, format, request
        with path.open("rb") as file:
            image = format.image(file, request)
            self._info, self.n_frames = dict(image.info), image.n_frames
            self.n_pixels = self.n_frames * image.width * image.height
            if self.n_pixels > request.max_pixels:
                raise Refusal(
                    f"Its frames have {self.n_pixels:,} pixels, past the limit of "
                    f"{request.max_pixels:,}. Raise it with --max-pixels, or make it a video."
                )
            format.load(image, file)
            self._stored = photo_of(image, format.name)
            format.complete(self._stored, image, file)
        if self._stored.pixels.dtype != np.uint8:
            raise Refusal("It is an animation of over 8 bits. Split it into a file for each frame.")
        self._mode = "LA" if self._stored.n_channels == 1 and format.name == "PNG" else "RGBA"
        self.photo = replace(self._stored, pixels=np.empty((0, 0, len(self._mode)), np.uint8))
        make_upright(self.photo, rotate=False)
        settle_profile(self.photo)

    def rasters(self) -> Iterator[Raster]:
        return (ArrayRaster(pixels) for pixels, _ in self._frames())

    def write(self, output: Output, paint_for: PaintFor) -> list[str]:
        if not isinstance(format := output.format, AnimatedFormat):
            raise ValueError(
                f"{self._path}: It is animated, so end the output's name in .gif, .png or .webp."
            )
        painted, durations = [], []
        for index, (pixels, duration) in enumerate(self._frames()):
            raster = ArrayRaster(pixels)
            painted.append(paint_for(index, raster)(raster, raster.whole))
            durations.append(duration)
            output.advance(raster.height * raster.width)
        opaque, images, notes = all(p[..., -1].min() == 255 for p in painted), [], list[str]()
        while painted:
            pixels = painted.pop(0)
            photo = replace(self.photo, pixels=pixels[..., :-1] if opaque else pixels, notes=notes)
            format.fit_metadata(photo)
            images.append(format.frame(photo))
        options = format.options(photo, output.quality) | {
            "save_all": True,
            "append_images": images[1:],
        }
        info = self._info | {"opaque": opaque}
        options |= format.timing(info, durations, self._format.plays(self._info))
        with atomic_write(output.path, output.overwrite) as file:
            format.save(file, images[0], photo, options)
        return notes

    def _frames(self) -> Iterator[tuple[NDArray, float]]:
        with decoding(self._path, self._format.name), self._path.open("rb") as file:
            image = self._format.image(file, self._request)
            for index in range(self.n_frames):
                image.seek(index)
                frame = replace(
                    self._stored, pixels=np.asarray(image.convert(self._mode)), notes=[]
                )
                make_upright(frame, rotate=True)
                yield frame.pixels, image.info.get("duration", 0)
