"""A TIFF that is recoloured piece by piece."""

from collections.abc import Callable, Iterator
from pathlib import Path

from skregot._formats._medium import Medium, Output, PaintFor
from skregot._formats._photo import Request
from skregot._formats._raster import Raster
from skregot._formats._tiff._document import Document
from skregot._formats._tiff._format import Tiff
from skregot._formats._tiff._rewrite import Rewrite
from skregot._utils._atomic import atomic_write


class StreamedTiff(Tiff):
    def open(self, path: Path, request: Request, whole: Callable[[], Medium]) -> Medium:
        document = Document.open(path, request)
        return TiffMedium(path, document, whole) if document else whole()


class TiffMedium(Medium):
    def __init__(self, path: Path, document: Document, whole: Callable[[], Medium]) -> None:
        """`whole` opens the file for another format, which has to be written in one piece."""
        self._path, self._document, self._whole, self.photo = path, document, whole, document.photo
        self.n_frames = len(document.frames)
        self.n_pixels = sum(x.height * x.width for levels in document.frames for x in levels)
        self.is_sequence = self.n_frames > 1
        self.is_streamed = len(document.frames[0][0].windows()) > 1

    def rasters(self) -> Iterator[Raster]:
        return (levels[0] for levels in self._document.frames)

    def write(self, output: Output, paint_for: PaintFor) -> list[str]:
        if output.format.name != "TIFF":
            if self.is_sequence or len(self._document.frames[0][0].pages) > 1:
                raise ValueError(f"{self._path}: Only a TIFF can hold its pages. End the name so.")
            whole = self._whole()
            whole.photo.nodata = self.photo.nodata
            return whole.photo.notes + whole.write(output, paint_for)
        rewrite = Rewrite(self._document, output.quality, self.photo.nodata)
        paints = (paint_for(index, raster) for index, raster in enumerate(self.rasters()))
        with atomic_write(output.path, output.overwrite) as file:
            rewrite.write(file, paints, output.n_jobs, output.advance)
        return rewrite.notes

    def close(self) -> None:
        self._document.close()
