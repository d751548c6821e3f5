"""TIFF as a streamed format: the choice between reading it whole or in pieces, and of a writer."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from skregot._formats._raster import Destination, Raster, Reader, Writer, as_frame
from skregot._formats._still import Request, Still
from skregot._formats._tiff._convert import Convert, is_one_plane
from skregot._formats._tiff._document import Document
from skregot._formats._tiff._rewrite import Patch, Rewrite, needs_patch
from skregot._formats._tiff._whole import Tiff
from skregot._utils._checks import MAX_STREAMED_PIXELS

_MAKERS_OWN = ".ndpi", ".lsm"


class StreamedTiff(Tiff):
    """The TIFF format, which is recoloured piece by piece where its layout allows."""

    def open(self, path: Path, request: Request, whole: Callable[[], Reader]) -> Reader:
        document = Document.open(path, request)
        return TiffReader(path, document, whole) if document else whole()

    def name_for_copy(self, path: Path) -> str:
        if path.suffix.lower() in _MAKERS_OWN:
            # What is wrong with a file is told when it is read.
            with suppress(Exception):
                return path.stem + _suffix_for_copy(path)
        return path.name

    def check_holds(self, reader: Reader, to: Destination) -> None:
        own_suffix = None
        if not isinstance(reader, TiffReader):
            super().check_holds(reader, to)
        elif _writer_for(reader.document) is not Convert:
            own_suffix = reader.path.suffix.lower()
        if (suffix := to.path.suffix.lower()) in _MAKERS_OWN and suffix != own_suffix:
            raise ValueError(f"It cannot be written as {suffix}. End the output's name in .tif.")

    def open_writer(self, reader: Reader, to: Destination) -> AbstractContextManager[Writer]:
        if isinstance(reader, TiffReader):
            return _writing(reader.document, to)
        return super().open_writer(reader, to)


def _suffix_for_copy(path: Path) -> str:
    document = Document.open(path, Request(None, MAX_STREAMED_PIXELS))
    if document is None:
        return ".tif"
    with closing(document):
        if _writer_for(document) is not Convert:
            return path.suffix
        return ".tif" if is_one_plane(document) else ".ome.tif"


def _writer_for(document: Document) -> type[Patch | Convert | Rewrite]:
    if document.tiff.is_ndpi:
        return Convert
    if needs_patch(document):
        return Patch
    return Convert if document.tiff.is_lsm else Rewrite


@contextmanager
def _writing(document: Document, to: Destination) -> Iterator[Writer]:
    with to.opened() as file:
        writer = _writer_for(document)(document, file, to.lossy_quality)
        if to.space and to.space != document.still.space:
            writer.notes.append(
                "A TIFF that stays a TIFF keeps its colour profile, which may no longer describe "
                "its values. Assign the new one in an editor, or write a PNG."
            )
        yield writer
        writer.finish()


class TiffReader(Reader):
    """The reader of a TIFF `Document`."""

    def __init__(self, path: Path, document: Document, whole: Callable[[], Reader]) -> None:
        """`whole` opens the file for another format, which has to be written in one piece."""
        self.path = path
        self._whole = whole
        self.document = document
        self.still = document.still
        self.n_frames = len(document.frames)
        self.n_pixels = sum(level.height * level.width for level in document.levels)
        if len(document.copies) > self.n_frames:
            self.depths = [len(slices) for slices in document.frames]
        self.n_positions = len({slices[0].position for slices in document.frames})
        self.is_sequence = self.n_frames > 1
        self.is_streamed = bool(self.depths) or len(document.frames[0][0].windows()) > 1

    def rasters(self, upright: bool = False) -> Iterator[Raster]:
        return map(as_frame, self.document.frames)

    def check_is_one_still(self) -> None:
        if self.is_sequence or self.depths or len(self.document.frames[0][0].pages) > 1:
            raise ValueError(
                f"{self.path}: Only a TIFF can hold its pages. End the output's name in .tif."
            )

    def as_one_still(self) -> Still:
        return replace(self._whole().still, nodata=self.still.nodata)

    def close(self) -> None:
        self.document.close()
