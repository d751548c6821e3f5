"""Animated GIF, WebP and PNG. Pillow writes them whole, so their frames are held in memory."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from skregot._formats._format import PillowFormat, still_of
from skregot._formats._metadata import make_upright
from skregot._formats._profiles import retagged, settle_profile
from skregot._formats._raster import ArrayRaster, Destination, Raster, Reader, Writer
from skregot._formats._still import Refusal, Request, Still, decoding


class Timing(NamedTuple):
    """How an animation is played."""

    durations: list[float]  # in milliseconds
    plays: int  # 0 is for ever
    has_cover: bool  # a first frame that only plain viewers show
    is_opaque: bool

    def in_ticks(self, tick: int, shortest: int) -> list[int]:
        """Round the durations by the times at which frames end, so that errors do not add up."""
        if not any(duration % tick for duration in self.durations):
            return [int(duration) for duration in self.durations]
        rounded = []
        shown = 0
        for end in accumulate(self.durations):
            rounded.append(max(tick * round((end - shown) / tick), shortest))
            shown += rounded[-1]
        return rounded


class AnimatedFormat(PillowFormat):
    """A Pillow format whose files may hold an animation."""

    def open(self, path: Path, request: Request, whole: Callable[[], Reader]) -> Reader:
        with path.open("rb") as file:
            try:
                image = self.image(file, request)
            except Refusal:
                raise
            except Exception:  # reading it whole knows what to do about that
                return whole()
            several = getattr(image, "is_animated", False)
        return AnimationReader(path, self, request) if several else whole()

    def check_holds(self, reader: Reader, to: Destination) -> None:
        if not isinstance(reader, AnimationReader):
            super().check_holds(reader, to)

    def open_writer(self, reader: Reader, to: Destination) -> AbstractContextManager[Writer]:
        if isinstance(reader, AnimationReader):
            return self._writing_frames(reader, to)
        return super().open_writer(reader, to)

    def frame(self, still: Still) -> Any:
        """Return a frame as the image that Pillow should be given."""
        return Image.fromarray(still.plane)

    def timing(self, timing: Timing, notes: list[str]) -> dict[str, Any]:
        """Return the keywords for Pillow's `save`."""
        return {"duration": timing.durations, "loop": timing.plays}

    def plays(self, info: dict[str, Any]) -> int:
        return info.get("loop", 0)

    @contextmanager
    def _writing_frames(self, animation: "AnimationReader", to: Destination) -> Iterator[Writer]:
        writer = _AnimationWriter(animation)
        yield writer
        opaque = all(pixels[..., -1].min() == 255 for pixels in writer.painted)
        images = []
        while writer.painted:  # each frame is let go once Pillow has it
            pixels = writer.painted.pop(0)
            shown = pixels[..., :-1] if opaque else pixels
            still = replace(retagged(animation.still, to.space), pixels=shown, notes=writer.notes)
            self.fit_metadata(still)
            images.append(self.frame(still))
        still = replace(still, lossless=still.lossless and not to.quality)
        options = self.options(still, to.lossy_quality)
        options |= {"save_all": True, "append_images": images[1:]}
        timing = Timing(writer.durations, animation.plays, animation.has_cover, opaque)
        options |= self.timing(timing, writer.notes)
        with to.opened() as file:
            self.save(file, images[0], still, options)


class AnimationReader(Reader):
    """An open animation, whose frames are decoded in turn."""

    is_sequence = True

    def __init__(self, path: Path, format: AnimatedFormat, request: Request) -> None:
        self._path = path
        self._format = format
        self._request = request
        with path.open("rb") as file:
            image = format.image(file, request)
            self.plays = format.plays(image.info)
            self.n_frames = image.n_frames
            self.has_cover = bool(image.info.get("default_image"))
            self.n_pixels = self.n_frames * image.width * image.height
            if self.n_pixels > request.max_pixels:
                raise Refusal(
                    f"Its frames have {self.n_pixels:,} pixels, past the limit of "
                    f"{request.max_pixels:,}. Raise it with --max-pixels, or make it a video."
                )
            format.load(image, file)
            self._stored = still_of(image, format.name)
            format.complete(self._stored, image, file)
        if self._stored.pixels.dtype != np.uint8:
            raise Refusal("It is an animation of over 8 bits. Split it into a file for each frame.")
        self._mode = "LA" if self._stored.n_channels == 1 and format.name == "PNG" else "RGBA"
        self.still = replace(self._stored, pixels=np.empty((0, 0, len(self._mode)), np.uint8))
        make_upright(self.still, rotate=False)
        settle_profile(self.still)

    def rasters(self, upright: bool = False) -> Iterator[Raster]:
        return (ArrayRaster(pixels) for pixels, _ in self.timed_frames())

    def check_is_one_still(self) -> None:
        raise ValueError(
            f"{self._path}: It is animated, so end the output's name in .gif, .png or .webp."
        )

    def timed_frames(self) -> Iterator[tuple[NDArray, float]]:
        """Yield each frame with its duration."""
        with decoding(self._path, self._format.name), self._path.open("rb") as file:
            image = self._format.image(file, self._request)
            for index in range(self.n_frames):
                image.seek(index)
                frame = replace(
                    self._stored, pixels=np.asarray(image.convert(self._mode)), notes=[]
                )
                make_upright(frame, rotate=True)
                yield frame.pixels, image.info.get("duration", 0)


class _AnimationWriter(Writer):
    def __init__(self, animation: AnimationReader) -> None:
        self._animation = animation
        self.notes = []
        self.painted: list[NDArray] = []
        self.durations: list[float] = []

    def frames(self) -> Iterator[Raster]:
        for pixels, duration in self._animation.timed_frames():
            self.durations.append(duration)
            yield ArrayRaster(pixels)

    def write(self, encoded: NDArray) -> None:
        self.painted.append(encoded)
