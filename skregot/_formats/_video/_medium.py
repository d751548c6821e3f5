"""A video file, decoded a frame at a time."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import av
import numpy as np

from skregot._formats._errors import decoding
from skregot._formats._medium import Medium
from skregot._formats._photo import Photo, Refusal, Request
from skregot._formats._profiles import settle_profile
from skregot._formats._raster import Raster
from skregot._formats._video._container import Container
from skregot._formats._video._decoder import Decoder
from skregot._formats._video._planes import FrameRaster

# PyAV 18 refuses a file whose tags are not UTF-8 unless told otherwise. Later ones have no keyword.
_LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__ < "19" else {}


class VideoMedium(Medium):
    is_sequence = is_video = True

    def __init__(self, path: Path, container: Container, request: Request) -> None:
        self.path, self.container, self._request = path, container, request
        with self.open() as file:
            stream = main_stream(file)
            request.check_size(stream.codec_context.width, stream.codec_context.height)
            first = next(self.decoded(file), None)
            if first is None:
                raise ValueError("it has no frames")
            self.seconds = _seconds_of(stream)
            self.n_frames = stream.frames or round(self.seconds * rate_of(stream))
        self.first: Any = first
        self.n_pixels = self.n_frames * first.width * first.height
        self.photo = Photo(np.empty((0, 0, 3), np.uint16), container.name)
        self.photo.cicp = int(first.color_primaries), int(first.color_trc)
        settle_profile(self.photo)

    def rasters(self, upright: bool = False) -> Iterator[Raster]:
        with self.decoding(), self.open() as file:
            for frame in self.decoded(file):
                yield self.raster_of(frame, upright)

    def decoded(self, file: Any) -> Iterator[Any]:
        stream = main_stream(file)
        return chain.from_iterable(map(Decoder(stream, self.container), file.demux(stream)))

    def check_is_one_photo(self) -> None:
        raise ValueError(
            f"{self.path}: It is a video, so end the output's name in .mp4 or the like."
        )

    def open(self) -> Any:
        return open_local(self.path, self.container)

    def decoding(self) -> AbstractContextManager[None]:
        return decoding(self.path, self.container.name)

    def raster_of(self, frame: Any, upright: bool) -> FrameRaster:
        self._request.check_size(frame.width, frame.height)
        return FrameRaster(frame, round(self.first.rotation / 90) % 4 if upright else 0)


def rate_of(stream: Any) -> Fraction:
    """Either of FFmpeg's two rates may count fields or ticks, and not frames."""
    return min(filter(None, (stream.average_rate, stream.guessed_rate)), default=Fraction(25))


def _seconds_of(stream: Any) -> float:
    """The file's own length comes last, since its sound may outlast its pictures."""
    if stream.container.format.name == "avi" and stream.frames:  # as its header has it
        return float(stream.frames * stream.time_base)
    if stream.duration:
        return float(stream.duration * stream.time_base)
    if stated := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
        hours, minutes, seconds = map(float, stated.groups())
        return 3600 * hours + 60 * minutes + seconds
    return float((stream.container.duration or 0) / av.time_base)


def open_local(path: Path, container: Container) -> Any:
    # With its format named and no other protocol allowed, FFmpeg can follow no reference.
    options = {"protocol_whitelist": "file", "format_whitelist": container.demuxer}
    return av.open(
        local_name(path), format=container.demuxer, container_options=options, **_LENIENT_TAGS
    )


def local_name(path: Path) -> str:
    return f"file:{path.absolute()}"


def main_stream(file: Any) -> Any:
    cover = av.stream.Disposition.attached_pic
    stream = next((s for s in file.streams.video if not s.disposition & cover), None)
    if stream is None or stream.codec_context is None:
        raise Refusal("It has no video that can be decoded.")
    stream.codec_context.thread_type = "AUTO"
    return stream
