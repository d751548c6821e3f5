"""A copy of a video with new frames, and its other streams as they were."""

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import av
from numpy.typing import NDArray

from skregot._formats._medium import Medium
from skregot._formats._raster import Piece, Raster
from skregot._formats._video._container import Container
from skregot._formats._video._decoder import Decoder
from skregot._formats._video._marks import on_lost_marks
from skregot._formats._video._medium import VideoMedium, local_name, main_stream, open_local
from skregot._formats._video._movie import Movie, finish_movie
from skregot._formats._video._picture_track import PictureTrack
from skregot._formats._video._planes import FrameRaster
from skregot._formats._video._tags import fresh_tags, on_lost_tags
from skregot._formats._video._tracks import Tracks
from skregot._formats._writer import Destination, Writer
from skregot._utils._atomic import atomic_write

_NEARLY_ALL, _SLACK = 0.9, 0.5  # of its stated length, and seconds


def rehearse(video: Medium, container: Container, to: Destination) -> None:
    """Write the first frame to memory, so that whatever is refused is refused at once."""
    assert isinstance(video, VideoMedium)
    with _writing(video, BytesIO(), container, to) as writer:
        first = next(writer.frames())
        assert isinstance(first, FrameRaster)
        writer.write(first.frame)


@contextmanager
def writing_video(video: Medium, container: Container, to: Destination) -> Iterator[Writer]:
    assert isinstance(video, VideoMedium)
    with atomic_write(to.path, to.overwrite) as file:
        with _writing(video, local_name(Path(file.name)), container, to) as writer:
            yield writer
        if container.is_boxed:
            finish_movie(file, writer.movie, writer.track_number)
            file.flush()
        with open_local(Path(file.name), container) as copy:
            writer.notes += on_lost_tags(writer.tags, copy, container.name)


@contextmanager
def _writing(
    video: VideoMedium, place: str | BytesIO, container: Container, to: Destination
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
        self, video: VideoMedium, source: Any, target: Any, container: Container, to: Destination
    ) -> None:
        self._video, self._upright, self._old = video, to.upright, main_stream(source)
        self.track_number, self.tags, self.movie = self._old.id, fresh_tags(source.metadata), None
        if video.container.is_boxed:
            with video.path.open("rb") as file:
                self.movie = Movie(file)
        marks = on_lost_marks(self._old, video.first, self.movie, container)
        self._pictures = PictureTrack(video, self._old, target, container, to.quality)
        self._others = Tracks(video, self._old, target, container, self.movie)
        self.notes = [*self._pictures.notes, *marks, *self._others.notes]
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
        return piece.raster.with_pixels(pixels)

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
