"""A TIFF that is recoloured piece by piece."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from skregot._formats._medium import Medium
from skregot._formats._photo import Photo, Request
from skregot._formats._raster import Raster
from skregot._formats._tiff._document import Document
from skregot._formats._tiff._format import Tiff
from skregot._formats._tiff._rewrite import rewriting
from skregot._formats._writer import Destination, Writer


class StreamedTiff(Tiff):
    def open(self, path: Path, request: Request, whole: Callable[[], Medium]) -> Medium:
        document = Document.open(path, request)
        return TiffMedium(path, document, whole) if document else whole()

    def open_writer(self, medium: Medium, to: Destination) -> AbstractContextManager[Writer]:
        if isinstance(medium, TiffMedium):
            return rewriting(medium.document, to)
        return super().open_writer(medium, to)


class TiffMedium(Medium):
    def __init__(self, path: Path, document: Document, whole: Callable[[], Medium]) -> None:
        """`whole` opens the file for another format, which has to be written in one piece."""
        self._path, self._whole = path, whole
        self.document, self.photo = document, document.photo
        self.n_frames = len(document.frames)
        self.n_pixels = sum(x.height * x.width for levels in document.frames for x in levels)
        self.is_sequence = self.n_frames > 1
        self.is_streamed = len(document.frames[0][0].windows()) > 1

    def rasters(self, upright: bool = False) -> Iterator[Raster]:
        return (levels[0] for levels in self.document.frames)

    def as_one_photo(self) -> Photo:
        if self.is_sequence or len(self.document.frames[0][0].pages) > 1:
            raise ValueError(f"{self._path}: Only a TIFF can hold its pages. End the name so.")
        return replace(self._whole().photo, nodata=self.photo.nodata)

    def close(self) -> None:
        self.document.close()
