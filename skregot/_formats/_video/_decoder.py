"""From a stream's packets to its frames, in the same way on every pass."""

from typing import Any

import av

from skregot._formats._video._container import Container

COLOR_TAGS = "colorspace", "color_range", "color_primaries", "color_trc"
# FFmpeg's own decoders for these pass over the alpha that WebM stores beside each frame.
_WITH_ALPHA = {"vp8": "libvpx", "vp9": "libvpx-vp9"}


class Decoder:
    def __init__(self, stream: Any, container: Container) -> None:
        self._context, self._tick = stream.codec_context, stream.time_base
        # Broadcasts and tapes begin and end in the middle of a frame.
        self._is_lenient, self.n_damaged = container.is_only_read, 0
        other = _WITH_ALPHA.get(self._context.codec.canonical_name)
        if other in av.codecs_available and is_marked_as_alpha(stream):
            own, self._context = self._context, av.CodecContext.create(str(other), "r")
            for tag in COLOR_TAGS:
                setattr(self._context, tag, getattr(own, tag))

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
    return any(key.lower() == "alpha_mode" and on == "1" for key, on in stream.metadata.items())
