"""Writing a copy of a video with new frames, and its other tracks as they were.

The new frames keep their times and lengths. Sound, subtitles and data are copied, encoded anew if
the container refuses their codec, or named as left out.
"""

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from fractions import Fraction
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
from skregot._utils._atomic import atomic_write
from skregot._utils._messages import listed

# A broadcast stream's time has started anew if it goes this far back, or this far on, in seconds.
_BACK, _ON = 0.5, 10


class Clock:
    """Fills in times that are missing, joins those that jump, and keeps them rising."""

    def __init__(self, stream: Any, origin: Container, tick: Fraction, least_step: int) -> None:
        """Times come in the units of a stream, which is from an `origin`, and leave in ticks."""
        self._tick, self._least_step = tick, least_step
        self._ticks_per_unit = stream.time_base / tick
        self._may_jump = origin.may_jump and stream.type != "subtitle"
        # A broadcast may start at any time at all.
        start = (stream.container.start_time or 0) if origin.is_only_read else 0
        self._shift = -round(Fraction(start, av.time_base) / tick)
        self._last: int | None = None
        self._expected = 0

    def in_ticks(self, units: int | None) -> int:
        return round((units or 0) * self._ticks_per_unit)

    def place(self, time: int | None, length: int) -> int:
        """Take when something is, in the stream's units, and how many ticks it lasts."""
        placed = self._expected if time is None else self.in_ticks(time) + self._shift
        if self._last is not None:
            seconds_off = (placed - self._expected) * self._tick
            if self._may_jump and not -_BACK < seconds_off < _ON:
                self._shift += self._expected - placed
                placed = self._expected
            placed = max(placed, self._last + self._least_step)
        self._last, self._expected = placed, placed + length
        return placed


_RATE, _BITS_PER_CHANNEL = 48_000, 96_000
_GAP = _RATE // 10  # samples. Less is the rounding of timestamps.
# By the number of channels. Both AAC and Opus take these, and their players expect them.
_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}


class AudioTranscoder:
    """Encodes a sound track anew, for a container that refuses its codec."""

    def __init__(self, old: Any, origin: Container, target: Any, container: Container) -> None:
        channels = old.codec_context.channels
        if channels not in _LAYOUTS:
            raise ValueError(
                f"{container.name} cannot hold its sound, which has {channels} channels. End the "
                "output's name in .mkv or .mov."
            )
        self._layout = _LAYOUTS[channels]
        self.stream = target.add_stream(container.audio_encoder, _RATE, layout=self._layout)
        self.stream.codec_context.bit_rate = _BITS_PER_CHANNEL * channels
        self.decoder = Decoder(old, origin)
        self._clock = Clock(old, origin, Fraction(1, _RATE), least_step=0)
        self._resamplers: dict[Any, Any] = {}  # a broadcast may change its sound at any time
        self._position: int | None = None

    def encode(self, frames: list[Any]) -> list[Any]:
        packets = []
        for frame in frames:
            time = self._clock.place(frame.pts, frame.samples * _RATE // frame.sample_rate)
            if self._position is None or time > self._position + _GAP:
                self._position = time
            kind = frame.format.name, frame.layout.name, frame.sample_rate
            if kind not in self._resamplers:
                # As many channels as before stay as they are, so that none is mixed into another.
                is_alike = frame.layout.nb_channels == self.stream.codec_context.channels
                layout = frame.layout if is_alike else self._layout
                self._resamplers[kind] = av.AudioResampler("flt", layout, _RATE)
            frame.pts = None
            packets += self._encode(self._resamplers[kind].resample(frame))
        return packets

    def flush(self) -> list[Any]:
        rest = [
            part for resampler in self._resamplers.values() for part in resampler.resample(None)
        ]
        return [*self._encode(rest), *self.stream.encode()]

    def _encode(self, frames: list[Any]) -> list[Any]:
        packets = []
        for frame in frames:
            new = av.AudioFrame.from_ndarray(frame.to_ndarray(), "flt", self._layout)
            new.sample_rate, new.time_base, new.pts = _RATE, Fraction(1, _RATE), self._position
            self._position = (self._position or 0) + new.samples
            packets += self.stream.encode(new)
        return packets


# What makers keep in tracks of data, by a movie's four letters or FFmpeg's name.
_DATA = {
    b"mebx": "Apple's data on faces and motion",
    b"gpmd": "GoPro's GPS and motion data",
    b"fdsc": "GoPro's repair data",
    b"rtmd": "Sony's camera settings",
    b"camm": "the camera's motion",
    b"mett": "the phone's motion or scene data",
    b"djmd": "DJI's flight data",
    b"dbgi": "DJI's diagnostics",
    b"klv": "a drone's telemetry",
    b"smpte_436m_anc": "a broadcast's ancillary data",
}
_PACKETS_TRIED = 3


class Tracks:
    """Copies all the tracks but the main video. Pass it each of their packets."""

    def __init__(
        self, video: VideoReader, main: Any, target: Any, container: Container, movie: Movie | None
    ) -> None:
        self._target, self.notes = target, []
        self._copied: dict[int, tuple[Any, Clock]] = {}
        self._converted: dict[int, AudioTranscoder] = {}
        others = [stream for stream in main.container.streams if stream != main]
        fits = _try_copies(video, container) if others else {}
        lost = []
        for old in others:
            if fits.get(old.index):
                new = target.add_stream_from_template(old, opaque=True)
                if old.type == "attachment":
                    continue
                clock = Clock(old, video.container, old.time_base, int(container.is_boxed))
                self._copied[old.index] = new, clock
            elif old.type == "audio" and old.index in fits:
                self._converted[old.index] = sound = AudioTranscoder(
                    old, video.container, target, container
                )
                new, codec = sound.stream, old.codec_context.codec.canonical_name
                self.notes.append(
                    f"{container.name} cannot hold its {codec} sound, which was encoded anew."
                )
            else:
                if name := _name_of_loss(old, movie, container):
                    lost.append(name)
                continue
            new.metadata.update(fresh_tags(old.metadata))
            new.disposition = old.disposition
            if movie and old.type == "audio" and b"SA3D" in movie.sample_entry(old.id)[1]:
                self.notes.append("Its sound is no longer marked as ambisonic.")
        if lost:
            self.notes.append(f"Some tracks were left out: {listed([*dict.fromkeys(lost)])}.")

    @property
    def n_damaged(self) -> int:
        return sum(sound.decoder.n_damaged for sound in self._converted.values())

    def decode(self, packet: Any) -> list[Any]:
        """Return its frames, if its track is encoded anew."""
        sound = self._converted.get(packet.stream.index)
        return sound.decoder(packet) if sound else []

    def write(self, packet: Any, frames: list[Any]) -> None:
        index = packet.stream.index
        if index in self._converted:
            self._target.mux(self._converted[index].encode(frames))
        elif index in self._copied and packet.size:
            _copy(packet, self._target, *self._copied[index])

    def flush(self) -> None:
        for sound in self._converted.values():
            self._target.mux(sound.flush())


def _copy(packet: Any, target: Any, stream: Any, clock: Clock) -> None:
    stated = packet.pts if packet.dts is None else packet.dts
    delay = 0 if packet.pts is None else max(packet.pts - stated, 0)
    packet.dts = clock.place(stated, packet.duration or 0)
    packet.pts, packet.stream = packet.dts + delay, stream
    target.mux(packet)


def _try_copies(video: VideoReader, container: Container) -> dict[int, bool]:
    """Tell for each track that can be read whether a container takes it as it is.

    A muxer's list of codecs is no guide, so a few packets are written to memory.
    """
    with video.open() as source:
        sounds = [stream for stream in source.streams.audio if stream.codec_context]
        packets: dict[int, list[Any]] = {stream.index: [] for stream in sounds}
        with video.decoding():
            for packet in source.demux(sounds) if sounds else ():
                if packet.size and len(packets[packet.stream.index]) < _PACKETS_TRIED:
                    packets[packet.stream.index].append(packet)
                if all(len(some) == _PACKETS_TRIED for some in packets.values()):
                    break
        tried = [stream for stream in sounds if packets[stream.index]]
        tried += [s for s in source.streams if s.type in ("subtitle", "attachment")]
        return {
            old.index: _takes(container, old, packets.get(old.index, []), video.container)
            for old in tried
        }


def _takes(container: Container, old: Any, packets: list[Any], origin: Container) -> bool:
    if old.type == "attachment":
        return container.muxer == "matroska"
    with suppress(av.FFmpegError, ValueError):
        with av.open(BytesIO(), "w", container.muxer) as target:
            new = target.add_stream_from_template(old, opaque=True)
            target.start_encoding()
            clock = Clock(old, origin, old.time_base, least_step=1)
            for packet in packets:
                _copy(packet, target, new, clock)
        return True
    return False


def _name_of_loss(stream: Any, movie: Movie | None, container: Container) -> str | None:
    """Return None for what comes back by other means: chapters, timecodes, indexes, a cover."""
    if stream.type == "data":
        kind = movie.sample_entry(stream.id)[0] if movie else str(stream.name).encode()
        if kind in (b"tmcd", b"dvd_nav_packet") or (
            kind in (b"text", b"tx3g") and stream.container.chapters()
        ):
            return None
        return _DATA.get(kind, "data of an unknown kind")
    if stream.disposition & av.stream.Disposition.attached_pic:
        return None if movie and container.is_boxed else "its cover picture"
    return {
        "video": "a second video",
        "audio": "sound that cannot be read",
        "subtitle": f"subtitles that {container.name} cannot hold",
    }.get(stream.type, "attached files, such as fonts")


_REORDERED = 3  # frames. With fewer, x265 makes up their times of decoding.
_HELD = 1.5  # times the length of the frame before


class VideoTrack:
    """Encodes and muxes the new frames, each at its source's time and for its length."""

    def __init__(
        self, video: VideoReader, old: Any, target: Any, container: Container, to: Destination
    ) -> None:
        self._first, self._target = video.first, target
        self._encoding = choose_encoding(old, video.first, container, to.quality)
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
        self._waiting: Any = None  # a frame's length is known once the next has come
        self._lengths: dict[int, int] = {}
        self._previous = self._n_frames = 0

    def prepared(self, frame: Any) -> Any:
        """Return a decoded frame in the encoder's pixel format and ticks."""
        length = self._clock.in_ticks(frame.duration) or self._usual
        time = self._clock.place(frame.best_effort_timestamp, length)
        frame = conformed(frame, self._first, self._encoding)
        frame.pts, frame.duration, frame.time_base = time, length, self._tick
        return frame

    def write(self, frame: Any) -> None:
        if self._waiting is not None:
            self._encode(self._waiting, frame.pts - self._waiting.pts)
        self._waiting = frame

    def flush(self, is_whole: bool) -> None:
        last = self._waiting
        length = self._end - last.pts if is_whole and self._end > last.pts else last.duration
        # Containers take the last frame to be decoded for the last to be shown.
        self._encode(last, length, is_key=length > _HELD * self._previous)
        packets = self._new.encode()
        for packet in packets if self._n_frames < _REORDERED else ():
            packet.dts = packet.pts
        self._mux(packets)

    def _encode(self, frame: Any, length: int, is_key: bool = False) -> None:
        kinds = av.video.frame.PictureType
        frame.pict_type = kinds.I if is_key else kinds.NONE  # the encoder places its own keyframes
        for tag, code in self.color_tags.items():  # ProRes takes them from each frame
            setattr(frame, tag, code)
        self._lengths[frame.pts] = self._previous = length
        self._n_frames += 1
        self._mux(self._new.encode(frame))

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            packet.duration = self._lengths.pop(packet.pts, 0)
            self._target.mux(packet)


_NEARLY_ALL, _SLACK = 0.9, 0.5  # of its stated length, and seconds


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
    with atomic_write(to.path, to.overwrite) as file:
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
        self._video, self._upright, self._old = video, to.upright, main_stream(source)
        self.track_number, self.tags, self.movie = self._old.id, fresh_tags(source.metadata), None
        first, aspect = video.first, self._old.sample_aspect_ratio or 1
        self.shown_size = min(float(first.width * aspect), 2**16 - 1), first.height
        if video.container.demuxer == "mpegts":
            with video.decoding(), video.open() as file:
                packet = next(file.demux(main_stream(file)))
                self.tags = avchd_creation_time(bytes(packet)) | self.tags
        if video.container.is_boxed:
            with video.path.open("rb") as file:
                self.movie = Movie(file, keeps_color=to.space is None)
        display_notes = display_metadata_warnings(self._old, video.first, self.movie, container)
        self._pictures = VideoTrack(video, self._old, target, container, to)
        self._others = Tracks(video, self._old, target, container, self.movie)
        self.notes = [*self._pictures.notes, *display_notes, *self._others.notes]
        if video.container.is_only_read:
            became = f"{container.name}, in {self._pictures.codec}"
            self.notes.insert(0, f"{video.container.name} is only read, so it became {became}.")
        target.metadata.update(self.tags)
        if chapters := source.chapters():
            target.set_chapters(chapters)
        self._decoder, self._contents = Decoder(self._old, video.container), self._read(source)
        self._seconds, self._is_whole = 0.0, False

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
                f"Some of its pieces, {n_damaged} in all, are damaged, and were skipped."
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
