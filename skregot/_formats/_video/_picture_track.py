"""The new frames of a video on their way into a file, each at its time and for its length."""

from typing import Any

import av

from skregot._formats._video._clock import Clock
from skregot._formats._video._container import Container
from skregot._formats._video._encoding import choose_encoding
from skregot._formats._video._medium import VideoMedium, rate_of
from skregot._formats._video._streams import add_video, conformed

_REORDERED = 3  # frames. With fewer, x265 makes up their times of decoding.
_HELD = 1.5  # times the length of the frame before


class PictureTrack:
    def __init__(
        self, video: VideoMedium, old: Any, target: Any, container: Container, quality: int
    ) -> None:
        self._first, self._target = video.first, target
        self._encoding = choose_encoding(old, video.first, container, quality)
        self.codec, self.notes = self._encoding.codec, self._encoding.notes
        self._new = add_video(target, old, video.first, self._encoding)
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
        self._lengths[frame.pts] = self._previous = length
        self._n_frames += 1
        self._mux(self._new.encode(frame))

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            packet.duration = self._lengths.pop(packet.pts, 0)
            self._target.mux(packet)
