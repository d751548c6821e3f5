"""Sound that is encoded anew, for a container that refuses its codec."""

from fractions import Fraction
from typing import Any

import av

from skregot._formats._video._clock import Clock
from skregot._formats._video._container import Container
from skregot._formats._video._decoder import Decoder

_RATE, _BITS_PER_CHANNEL = 48_000, 96_000
_GAP = _RATE // 10  # samples. Less is the rounding of timestamps.
# By the number of channels. Both AAC and Opus take these, and their players expect them.
_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}


class Sound:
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
