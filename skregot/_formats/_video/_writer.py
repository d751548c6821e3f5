"""Writing a copy of a video with new frames, and its other tracks as they were.

The new frames keep their times and lengths.
"""

import math
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import av
from numpy.typing import NDArray

from skregot._formats._raster import Destination, Piece, Raster, Reader, Writer
from skregot._formats._video._container import (
    Container,
    Movie,
    avchd_creation_time,
    display_metadata_warnings,
    finish_movie,
    fresh_tags,
    lost_tag_warnings,
)
from skregot._formats._video._encoding import add_video, choose_encoding, color_tags_of, conformed
from skregot._formats._video._planes import FrameRaster
from skregot._formats._video._reader import (
    Decoder,
    VideoReader,
    local_name,
    main_stream,
    open_local,
    rate_of,
)
from skregot._formats._video._tracks import Clock, Tracks

_REORDERED = 3  # frames. With fewer, x265 makes up their times of decoding.
_HELD = 1.5  # times the length of the shortest frame
_ROUNDING = 0.005  # seconds, in a movie's header


class VideoTrack:
    """Encodes and muxes the new frames, each at its source's time and for its length."""

    def __init__(
        self,
        video: VideoReader,
        old: Any,
        target: Any,
        container: Container,
        to: Destination,
        seconds: float,
    ) -> None:
        """`seconds` is the end of the track by its movie's header, or 0."""
        self._first = video.first
        self._target = target
        self._encoding = choose_encoding(video, old, container, to)
        self.codec, self.notes = self._encoding.codec, self._encoding.notes
        self._new = add_video(target, old, video.first, self._encoding)
        self.color_tags = color_tags_of(to.space, self._encoding)
        for tag, code in self.color_tags.items():
            setattr(self._new.codec_context, tag, code)
        self._tick = self._new.codec_context.time_base
        self._clock = Clock(old, video.container, self._tick, least_step=1)
        self._usual = max(round(1 / (rate_of(old) * self._tick)), 1)
        # With reordered frames, a movie's own lengths are those of other frames.
        is_stated = video.container.is_boxed and old.duration and old.codec_context.has_b_frames
        self._end = self._clock.in_ticks((old.start_time or 0) + old.duration) if is_stated else 0
        # FFmpeg's length ends with the last frame to be decoded, which may be long before that.
        if is_stated and seconds > self._end * self._tick + _ROUNDING:
            self._end = round(seconds / self._tick)
        self._waiting: Any = None  # a frame's length is known once the next has come
        self._lengths: dict[int, int] = {}
        self._recent: deque[int] = deque(maxlen=_REORDERED + 1)  # the lengths of the latest frames
        self._shortest = math.inf
        self._n_frames = 0
        self._delay: int | None = None  # the first packet's PTS less its DTS

    def prepared(self, frame: Any) -> Any:
        """Return a decoded frame in the encoder's pixel format and ticks."""
        length = self._clock.in_ticks(frame.duration) or self._usual
        time = self._clock.place(frame.best_effort_timestamp, length)
        frame = conformed(frame, self._first, self._encoding)
        frame.pts = time
        frame.duration = length
        frame.time_base = self._tick
        return frame

    def write(self, frame: Any) -> None:
        if self._waiting is not None:
            self._encode(self._waiting, frame.pts - self._waiting.pts)
        self._waiting = frame

    def flush(self, is_whole: bool) -> None:
        last = self._waiting
        length = self._end - last.pts if is_whole and self._end > last.pts else last.duration
        # Containers take the last frame to be decoded for the last to be shown.
        is_held = max([length, *self._recent]) > _HELD * self._shortest
        self._encode(last, length, is_key=is_held)
        packets = self._new.encode()
        for packet in packets if self._n_frames < _REORDERED else ():
            packet.dts = packet.pts
        self._mux(packets[:-1])
        if is_held and packets and packets[-1].pts == last.pts:
            # The DTS lags by whole frames, and the track's length would lack those that are held.
            packets[-1].dts = max(packets[-1].dts, last.pts - (self._delay or 0))
        self._mux(packets[-1:])

    def _encode(self, frame: Any, length: int, is_key: bool = False) -> None:
        kinds = av.video.frame.PictureType
        frame.pict_type = kinds.I if is_key else kinds.NONE  # the encoder places its own keyframes
        for tag, code in self.color_tags.items():  # ProRes takes them from each frame
            setattr(frame, tag, code)
        self._lengths[frame.pts], self._shortest = length, min(length, self._shortest)
        self._recent.append(length)
        self._n_frames += 1
        self._mux(self._new.encode(frame))

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            if self._delay is None:
                self._delay = packet.pts - packet.dts
            packet.duration = self._lengths.pop(packet.pts, 0)
            self._target.mux(packet)


_NEARLY_ALL = 0.9  # of its stated length
_SLACK = 0.5  # seconds


def check_writable(video: Reader, container: Container, to: Destination) -> None:
    """Write the first frame to memory, so that whatever is refused is refused at once."""
    assert isinstance(video, VideoReader)
    with _writing(video, BytesIO(), container, to) as writer:
        first = next(writer.frames())
        assert isinstance(first, FrameRaster)
        writer.write(first.frame)


@contextmanager
def writing_video(video: Reader, container: Container, to: Destination) -> Iterator[Writer]:
    """Yield the writer of an atomic copy of a video, whose other streams stay as they were."""
    assert isinstance(video, VideoReader)
    with to.opened() as file:
        with _writing(video, local_name(Path(file.name)), container, to) as writer:
            yield writer
        if container.is_boxed:
            finish_movie(file, writer.movie, writer.track_number, writer.shown_size)
            file.flush()
        with open_local(Path(file.name), container) as copy:
            writer.notes += lost_tag_warnings(writer.tags, copy, container.name)


@contextmanager
def _writing(
    video: VideoReader, place: str | BytesIO, container: Container, to: Destination
) -> Iterator["_VideoWriter"]:
    # A movie's start times are otherwise rounded to milliseconds.
    options = {"movie_timescale": "90000"} if container.is_boxed else {}
    try:
        with (
            video.open() as source,
            av.open(place, "w", container.muxer, container_options=options) as target,
            closing(_VideoWriter(video, source, target, container, to)) as writer,
        ):
            yield writer
            writer.flush()
    except av.FFmpegError as error:
        if isinstance(error, MemoryError) or (
            isinstance(error, OSError) and error.filename == place
        ):
            raise  # it is the machine that fails
        first = video.first
        raise ValueError(
            f"{container.name} would not take its frames of {first.width} x {first.height} pixels, "
            "or one of its tracks. Try another container, such as .mkv or .mov."
        ) from error


class _VideoWriter(Writer):
    def __init__(
        self, video: VideoReader, source: Any, target: Any, container: Container, to: Destination
    ) -> None:
        self._video = video
        self._upright = to.upright
        self._old = main_stream(source)
        self.track_number = self._old.id
        self.tags = fresh_tags(source.metadata)
        self.movie = None
        first = video.first
        aspect = self._old.sample_aspect_ratio or 1
        self.shown_size = min(float(first.width * aspect), 2**16 - 1), first.height
        if video.container.demuxer == "mpegts":
            with video.decoding(), video.open() as file:
                packet = next(file.demux(main_stream(file)))
                self.tags = avchd_creation_time(bytes(packet)) | self.tags
        if video.container.is_boxed:
            with video.path.open("rb") as file:
                self.movie = Movie(file, keeps_color=to.space is None)
        display_notes = display_metadata_warnings(self._old, video.first, self.movie, container)
        seconds = self.movie.seconds_of(self.track_number) if self.movie else 0.0
        self._pictures = VideoTrack(video, self._old, target, container, to, seconds)
        self._others = Tracks(video, self._old, target, container, self.movie)
        self.notes = [*self._pictures.notes, *display_notes, *self._others.notes]
        if video.container.is_only_read:
            became = f"{container.name}, in {self._pictures.codec}"
            self.notes.insert(0, f"{video.container.name} is only read, so it became {became}.")
        target.metadata.update(self.tags)
        if chapters := source.chapters():
            target.set_chapters(chapters)
        self._decoder, self._contents = Decoder(self._old, video.container), self._read(source)
        self._seconds = 0.0
        self._is_whole = False

    def frames(self) -> Iterator[Raster]:
        """Sound and subtitles are passed on as they are met between the frames."""
        for packet, frames in self._contents:
            if packet.stream != self._old:
                self._others.write(packet, frames)
                continue
            for frame in map(self._pictures.prepared, frames):
                self._seconds = float((frame.pts + frame.duration) * frame.time_base)
                yield self._video.raster_of(frame, self._upright)
        self._is_whole = True

    def encode(self, piece: Piece, pixels: NDArray) -> Any:
        assert isinstance(piece.raster, FrameRaster)
        return piece.raster.with_pixels(pixels, self._pictures.color_tags.get("colorspace"))

    def write(self, encoded: Any) -> None:
        self._pictures.write(encoded)

    def flush(self) -> None:
        self._pictures.flush(self._is_whole)
        self._others.flush()
        if n_damaged := self._decoder.n_damaged + self._others.n_damaged:
            self.notes.append(
                f"Some of its packets, {n_damaged} in all, are damaged, and were skipped."
            )
        stated = self._video.seconds
        if self._video.container.is_only_read and self._seconds < _NEARLY_ALL * stated - _SLACK:
            self.notes.append(
                f"Its pictures end after {self._seconds:.1f} of its {stated:.1f} seconds, so it "
                "may be cut short."
            )

    def close(self) -> None:
        """Stop reading, which has to happen before the source is closed."""
        self._contents.close()

    def _read(self, source: Any) -> Generator[tuple[Any, list[Any]], None, None]:
        """Yield each packet, with its frames if its stream is to be encoded anew."""
        with self._video.decoding():
            for packet in source.demux():
                decode = self._decoder if packet.stream == self._old else self._others.decode
                yield packet, decode(packet)
