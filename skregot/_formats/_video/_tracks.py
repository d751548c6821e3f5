"""The times of a copy's packets, and its tracks beside the main video.

Sound, subtitles and data are copied, encoded anew if the container refuses their codec, or named as
left out.
"""

from contextlib import suppress
from fractions import Fraction
from io import BytesIO
from typing import Any

import av

from skregot._formats._video._container import Container, Movie, fresh_tags
from skregot._formats._video._reader import Decoder, VideoReader
from skregot._utils._messages import listed

# A broadcast stream's time has started anew if it goes this far back, or this far on, in seconds.
_BACK = 0.5
_ON = 10


class Clock:
    """Fills in times that are missing, joins those that jump, and keeps them rising."""

    def __init__(self, stream: Any, origin: Container, tick: Fraction, least_step: int) -> None:
        """Times come in the units of a stream, which is from an `origin`, and leave in ticks."""
        self._tick = tick
        self._least_step = least_step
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
        self._last = placed
        self._expected = placed + length
        return placed


_RATE = 48_000
_BITS_PER_CHANNEL = 96_000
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
            new.sample_rate = _RATE
            new.time_base = Fraction(1, _RATE)
            new.pts = self._position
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
        self._target = target
        self.notes = []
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
                new = sound.stream
                codec = old.codec_context.codec.canonical_name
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
    packet.pts = packet.dts + delay
    packet.stream = stream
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
