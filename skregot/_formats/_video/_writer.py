"""A copy of a video with new frames, and its other streams as they were."""

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import av
from numpy.typing import NDArray

from skregot._formats._medium import Medium
from skregot._formats._raster import Piece, Raster
from skregot._formats._video._container import Container
from skregot._formats._video._encoding import choose_encoding
from skregot._formats._video._medium import VideoMedium, local_name, main_stream
from skregot._formats._video._planes import FrameRaster
from skregot._formats._video._streams import add_other_streams, add_video, conformed
from skregot._formats._writer import Destination, Writer
from skregot._utils._atomic import atomic_write


@contextmanager
def writing_video(video: Medium, container: Container, to: Destination) -> Iterator[Writer]:
    assert isinstance(video, VideoMedium)
    options = {}
    if container.demuxer == "mov":  # whose start times are otherwise rounded to milliseconds
        options = {"movflags": "+faststart", "movie_timescale": "90000"}
    with (
        video.open() as source,
        atomic_write(to.path, to.overwrite) as file,
        av.open(local_name(Path(file.name)), "w", container.muxer, options) as target,
        closing(_VideoWriter(video, source, target, container, to)) as writer,
    ):
        yield writer
        writer.flush()


class _VideoWriter(Writer):
    def __init__(
        self, video: VideoMedium, source: Any, target: Any, container: Container, to: Destination
    ) -> None:
        self._video, self._target, self._upright = video, target, to.upright
        self._old = main_stream(source)
        self._encoding = choose_encoding(self._old, video.first, container, to.quality)
        self.notes = self._encoding.notes
        self._new = add_video(target, self._old, video.first, self._encoding)
        self._copied, self._converted = add_other_streams(
            source, target, self._old, container, self.notes
        )
        self._contents = self._read(source)

    def frames(self) -> Iterator[Raster]:
        """Sound and subtitles are passed on as they are met between the frames."""
        for stream, item in self._contents:
            if stream == self._old:
                frame = conformed(item, self._video.first, self._encoding)
                yield self._video.raster_of(frame, self._upright)
            elif stream in self._converted:
                self._target.mux(self._converted[stream].encode(item))
            elif stream in self._copied and item.size:
                item.stream = self._copied[stream]
                self._target.mux(item)

    def encode(self, piece: Piece, pixels: NDArray) -> Any:
        assert isinstance(piece.raster, FrameRaster)
        return piece.raster.with_pixels(pixels)

    def write(self, encoded: Any) -> None:
        encoded.pict_type = 0  # the encoder places its own keyframes
        self._target.mux(self._new.encode(encoded))

    def flush(self) -> None:
        for stream in (self._new, *self._converted.values()):
            self._target.mux(stream.encode())

    def close(self) -> None:
        """Stop reading, which has to happen before the source is closed."""
        self._contents.close()

    def _read(self, source: Any) -> Generator[tuple[Any, Any], None, None]:
        """Yield each stream's frames if it is to be encoded anew, and its packets if not."""
        with self._video.decoding():
            for packet in source.demux():
                stream = packet.stream
                is_decoded = stream == self._old or stream in self._converted
                for item in packet.decode() if is_decoded else [packet]:
                    yield stream, item
