"""Reading a video file through PyAV, a frame at a time."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import av
import numpy as np

from skregot._formats._profiles import settle_profile
from skregot._formats._raster import Raster, Reader
from skregot._formats._still import Refusal, Request, Still, decoding
from skregot._formats._video._container import Container
from skregot._formats._video._planes import FrameRaster

COLOR_TAGS = "colorspace", "color_range", "color_primaries", "color_trc"
_SETTINGS = 2**13  # bytes, within which an encoder states its own
# FFmpeg's own decoders for these pass over the alpha that WebM stores beside each frame.
_WITH_ALPHA = {"vp8": "libvpx", "vp9": "libvpx-vp9"}


class Decoder:
    """Decodes a stream's packets to frames, in the same way on every pass."""

    def __init__(self, stream: Any, container: Container) -> None:
        self._context = stream.codec_context
        self._tick = stream.time_base
        # Broadcasts and tapes begin and end in the middle of a frame.
        self._is_lenient = container.is_only_read
        self.n_damaged = 0
        alpha_decoder = _WITH_ALPHA.get(self._context.codec.canonical_name)
        if alpha_decoder in av.codecs_available and is_marked_as_alpha(stream):
            stream_context = self._context
            self._context = av.CodecContext.create(str(alpha_decoder), "r")
            for tag in COLOR_TAGS:
                setattr(self._context, tag, getattr(stream_context, tag))

    def __call__(self, packet: Any) -> list[Any]:
        try:
            frames = self._context.decode(packet)
        except (av.InvalidDataError, av.error.PermissionError, av.error.UndefinedError):
            if not self._is_lenient:
                raise
            self.n_damaged += 1
            return []
        for frame in frames:
            frame.time_base = self._tick
        return frames


def is_marked_as_alpha(stream: Any) -> bool:
    """Return True if a Matroska stream's tags say that it has alpha."""
    return any(key.lower() == "alpha_mode" and on == "1" for key, on in stream.metadata.items())


# PyAV 18 refuses a file whose tags are not UTF-8 unless told otherwise. Later ones have no keyword.
_LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__ < "19" else {}


class VideoReader(Reader):
    """An open video file, whose frames are decoded anew on each pass."""

    is_sequence = is_video = True

    def __init__(self, path: Path, container: Container, request: Request) -> None:
        self.path = path
        self.container = container
        self._request = request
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
        self.still = Still(np.empty((0, 0, 3), np.uint16), container.name)
        self.still.cicp = int(first.color_primaries), int(first.color_trc)
        settle_profile(self.still)

    def is_lossless(self) -> bool:
        """Return True if its codec is lossless, or was set to be.

        x264 and x265 write their settings into the stream's header or its first packet.
        """
        with self.open() as file:
            stream = main_stream(file)
            codec = stream.codec_context.codec
            if codec.canonical_name not in ("h264", "hevc"):
                return bool(codec.lossless and not codec.lossy)
            head = (stream.codec_context.extradata or b"") + bytes(next(file.demux(stream)))
        return bool(re.search(rb" rc=cqp mbtree=0 qp=0\b| lossless ", head[:_SETTINGS]))

    def rasters(self, upright: bool = False) -> Iterator[Raster]:
        with self.decoding(), self.open() as file:
            for frame in self.decoded(file):
                yield self.raster_of(frame, upright)

    def decoded(self, file: Any) -> Iterator[Any]:
        stream = main_stream(file)
        return chain.from_iterable(map(Decoder(stream, self.container), file.demux(stream)))

    def check_is_one_still(self) -> None:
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
    """Return the lesser of FFmpeg's two frame rates, since either may count fields or ticks."""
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
    """Open a file with PyAV, so that it cannot make FFmpeg open any other file or address."""
    # With its format named and no other protocol allowed, FFmpeg can follow no reference.
    options = {"protocol_whitelist": "file", "format_whitelist": container.demuxer}
    return av.open(
        local_name(path), format=container.demuxer, container_options=options, **_LENIENT_TAGS
    )


def local_name(path: Path) -> str:
    """Return the name by which FFmpeg takes a path as a file, and not as a URL."""
    return f"file:{path.absolute()}"


def main_stream(file: Any) -> Any:
    """Return the first video stream that is not a cover picture, or raise `Refusal`."""
    cover = av.stream.Disposition.attached_pic
    stream = next((s for s in file.streams.video if not s.disposition & cover), None)
    if stream is None or stream.codec_context is None:
        raise Refusal("It has no video that can be decoded.")
    stream.codec_context.thread_type = "AUTO"
    return stream
