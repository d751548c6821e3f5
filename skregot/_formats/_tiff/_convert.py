"""Writing a new tiled TIFF, for pixels from a maker's layout that cannot be written again.

One plane becomes a pyramid. An RGB slide's is in Aperio's layout, from which OpenSlide reads the
magnification and the macro picture. Anything more becomes an OME-TIFF, whose description is built
from what the NDPI or LSM says of its pixels.
"""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._formats._raster import Piece, Window
from skregot._formats._still import decoding
from skregot._formats._tiff._document import Document
from skregot._formats._tiff._layout import (
    ASCII,
    LONG,
    RATIONAL,
    SHORT,
    UNDEFINED,
    Directory,
    Encoded,
    Entry,
    Layout,
    LayoutWriter,
    entry_of,
)
from skregot._formats._tiff._level import Level
from skregot._formats._tiff._pages import DEFLATE, GREY, JPEG, REDUCED, RGB, YCBCR, Tag
from skregot._formats._tiff._structure import NDPI_LENS, Image

_TILE = 256
_WIDE = 4  # a window spans this many of the source's segments, so that few are decoded twice
_LEAST_WIDTH = 4096
_CENTIMETRE = 3
_THUMBNAIL = 1024  # pixels along its longer side, at most
_APERIO = "Aperio-compatible TIFF by skregot\n"
_APERIO_MACRO = 9
_SAMPLE_FORMATS = {"u": 1, "i": 2, "f": 3}
_KEPT_TEXTS = Tag.Make, Tag.Model, Tag.DateTime


class _OutputPage(NamedTuple):
    directory: Directory
    channels: slice
    compress: Callable[[NDArray], bytes]


def is_one_plane(document: Document) -> bool:
    """Return True if a document is one grey or RGB image, and so needs no OME description."""
    still = document.still
    return len(document.copies) == 1 and (still.n_channels == 1 or _is_one_page(document))


def _is_one_page(document: Document) -> bool:
    """An LSM calls any three channels RGB, whatever its fluorophores."""
    return bool(document.still.is_rgb) and not document.tiff.is_lsm


class Convert(LayoutWriter):
    """Writes a document as a new tiled TIFF or OME-TIFF."""

    def __init__(self, document: Document, file: BinaryIO, quality: int) -> None:
        super().__init__(document)
        maker = "NDPI" if document.tiff.is_ndpi else "A compressed LSM"
        kind = "pyramidal TIFF" if is_one_plane(document) else "OME-TIFF"
        self.notes.append(
            f"{maker} cannot be written, so it became a tiled {kind}. That has its pixel size, but "
            "little of its maker's other metadata."
        )
        self._quality = quality
        self._pages = {level: self._pages_for(level) for level in document.levels}
        with decoding(document.name, "TIFF"):
            labels = [(label_name(label), _pixels_of(label.page)) for label in document.labels]
        label_pages = [_label_page(*label) for label in labels]
        chain = self._chain()
        if not is_one_plane(document):
            description = ome_description(document, _is_one_page(document), labels)
            chain[0].entries[Tag.ImageDescription] = entry_of(ASCII, description)
        self._thumbnail: tuple[Directory, NDArray] | None = None
        self._smallest = min(document.levels, key=lambda level: level.width)
        self._step = -(-max(self._smallest.width, self._smallest.height) // _THUMBNAIL)
        if is_one_plane(document) and _is_one_page(document):
            self._lay_out_as_aperio(chain, label_pages, [name for name, _ in labels])
        self.layout = Layout(file, chain + label_pages, "<", self.may_be_large(), cloud=False)
        for directory, (_, pixels) in zip(label_pages, labels, strict=True):
            self.layout.put(directory, 0, self._deflate(pixels))

    def finish(self) -> None:
        if self._thumbnail:
            self.layout.put(self._thumbnail[0], 0, self._deflate(self._thumbnail[1]))
        super().finish()

    def windows_of(self, level: Level) -> list[Window]:
        source = level.pages[0]
        sides = source.rows, max(_WIDE * source.columns, _LEAST_WIDTH)
        return level.covered_by(*(_TILE * _n_tiles(side) for side in sides))

    def encode(self, piece: Piece, pixels: NDArray) -> Encoded:
        assert isinstance(piece.raster, Level)
        if self._thumbnail and piece.raster is self._smallest:
            rows, columns = (
                np.array(axis)[-axis.start % self._step :: self._step] for axis in piece.window
            )
            inside = np.ix_(rows - piece.window.rows.start, columns - piece.window.columns.start)
            self._thumbnail[1][np.ix_(rows // self._step, columns // self._step)] = pixels[inside]
        top, left = (axis.start // _TILE for axis in piece.window)
        missing = [(0, -n % _TILE) for n in piece.window.shape]
        pixels = np.pad(pixels, [*missing, (0, 0)], "edge")  # or JPEG would ring along the border
        encoded = []
        for row, column in np.ndindex(len(pixels) // _TILE, pixels.shape[1] // _TILE):
            tile = pixels[row * _TILE :, column * _TILE :][:_TILE, :_TILE]
            index = (top + row) * _n_tiles(piece.raster.width) + left + column
            for directory, channels, compress in self._pages[piece.raster]:
                encoded.append((directory, index, compress(tile[..., channels].copy())))
        return encoded

    def _lay_out_as_aperio(
        self, chain: list[Directory], labels: list[Directory], names: list[str]
    ) -> None:
        """Describe the pages, and put a thumbnail second, where that layout has one."""
        level = self._smallest
        size = pixel_size(self.document)
        lens = self.document.tiff.pages.first.tags.valueof(NDPI_LENS)
        stated = {"AppMag": lens, "MPP": size and size[0]}
        fields = "".join(f"|{key} = {value:g}" for key, value in stated.items() if value)
        chain[0].entries[Tag.ImageDescription] = entry_of(ASCII, f"{_APERIO}slide{fields}")
        for directory in chain:
            directory.entries.pop(Tag.NewSubfileType, None)
        shape = (-(-side // self._step) for side in (level.height, level.width))
        pixels = np.zeros((*shape, level.n_samples), level.dtype)
        self._thumbnail = _label_page(f"{_APERIO}thumbnail", pixels), pixels
        chain.insert(1, self._thumbnail[0])
        for directory, name in zip(labels, names, strict=True):
            directory.entries[Tag.ImageDescription] = entry_of(ASCII, _APERIO + name)
            if name == "macro":
                directory.entries[Tag.NewSubfileType] = entry_of(LONG, [_APERIO_MACRO])

    def _chain(self) -> list[Directory]:
        """OME wants the smaller levels inside their page, and OpenSlide after it."""
        chain = []
        for full, smaller in self.document.copies.items():
            smaller = sorted(smaller, key=lambda level: -level.width)
            for pages in zip(*(self._pages[level] for level in (full, *smaller)), strict=True):
                first, *reduced = (page.directory for page in pages)
                for directory in reduced:
                    directory.entries[Tag.NewSubfileType] = entry_of(LONG, [REDUCED])
                chain.append(first)
                if is_one_plane(self.document):
                    chain += reduced
                elif reduced:
                    first.children[Tag.SubIFDs] = reduced
        return chain

    def _pages_for(self, level: Level) -> list[_OutputPage]:
        import imagecodecs

        step = level.n_samples if _is_one_page(self.document) else 1
        is_jpeg = level.pages[0].page.compression == JPEG and level.dtype == np.uint8
        compress: Any = self._deflate
        if is_jpeg:
            compress = partial(imagecodecs.jpeg8_encode, level=self._quality, subsampling=(1, 1))
        return [
            _OutputPage(self._directory(level, step, is_jpeg), slice(first, first + step), compress)
            for first in range(0, level.n_samples, step)
        ]

    def _directory(self, level: Level, n_samples: int, is_jpeg: bool) -> Directory:
        entries = _entries((level.height, level.width, n_samples), level.dtype)
        entries |= dict.fromkeys((Tag.TileWidth, Tag.TileLength), entry_of(LONG, [_TILE]))
        if is_jpeg:
            entries[Tag.Compression] = entry_of(SHORT, [JPEG])
        if is_jpeg and n_samples == 3:
            entries[Tag.PhotometricInterpretation] = entry_of(SHORT, [YCBCR])
            entries[Tag.YCbCrSubSampling] = entry_of(SHORT, [1, 1])
        if size := pixel_size(self.document):
            full = self.document.frames[0][0]
            scales = level.width / full.width, level.height / full.height
            codes = Tag.XResolution, Tag.YResolution
            for code, microns, scale in zip(codes, size, scales, strict=True):
                entries[code] = entry_of(RATIONAL, [round(1e6 * scale / microns), 100])
            entries[Tag.ResolutionUnit] = entry_of(SHORT, [_CENTIMETRE])
        source = self.document.tiff.pages.first
        for code in _KEPT_TEXTS:
            if isinstance(text := source.tags.valueof(code), str):
                entries[code] = entry_of(ASCII, text)
        if source.iccprofile:
            entries[Tag.InterColorProfile] = entry_of(UNDEFINED, source.iccprofile)
        count = _n_tiles(level.height) * _n_tiles(level.width)
        tags = Tag.TileOffsets, Tag.TileByteCounts
        return Directory(entries, segment_tags=tags, offsets=[0] * count, counts=[0] * count)

    def _deflate(self, pixels: NDArray) -> bytes:
        import imagecodecs

        stored = pixels.astype(pixels.dtype.newbyteorder("<")).tobytes()
        return bytes(imagecodecs.deflate_encode(stored))


def _entries(shape: tuple[int, ...], dtype: np.dtype) -> dict[int, Entry]:
    height, width, n_samples = shape
    return {
        Tag.ImageWidth: entry_of(LONG, [width]),
        Tag.ImageLength: entry_of(LONG, [height]),
        Tag.BitsPerSample: entry_of(SHORT, [8 * dtype.itemsize] * n_samples),
        Tag.Compression: entry_of(SHORT, [DEFLATE]),
        Tag.PhotometricInterpretation: entry_of(SHORT, [RGB if n_samples == 3 else GREY]),
        Tag.SamplesPerPixel: entry_of(SHORT, [n_samples]),
        Tag.PlanarConfiguration: entry_of(SHORT, [1]),
        Tag.SampleFormat: entry_of(SHORT, [_SAMPLE_FORMATS[dtype.kind]] * n_samples),
    }


def _pixels_of(page: Any) -> NDArray:
    pixels = np.moveaxis(page.asarray(squeeze=False)[:, 0], 0, 2)
    pixels = pixels.reshape(*pixels.shape[:2], -1)
    return 255 * pixels.astype(np.uint8) if pixels.dtype == bool else pixels


def _label_page(name: str, pixels: NDArray) -> Directory:
    entries = _entries(pixels.shape, pixels.dtype)
    entries[Tag.ImageDescription] = entry_of(ASCII, name)
    entries[Tag.RowsPerStrip] = entry_of(LONG, [len(pixels)])
    tags = Tag.StripOffsets, Tag.StripByteCounts
    return Directory(entries, segment_tags=tags, offsets=[0], counts=[0])


def _n_tiles(length: int) -> int:
    return -(-length // _TILE)


_MICRONS_BY_UNIT = {2: 25_400, 3: 10_000}  # an inch, and a centimetre
_NDPI_MACRO = -1


def pixel_size(document: Document) -> tuple[float, float] | None:
    """Return the width and height of a pixel in microns, or None if they are not stated."""
    page = document.frames[0][0].pages[0].page
    if document.tiff.is_lsm:
        x, y = (1e6 * float(_lsm(document).get(f"VoxelSize{axis}", 0)) for axis in "XY")
    else:
        unit = _MICRONS_BY_UNIT.get(page.resolutionunit, 0)
        x, y = (unit / count if count else 0 for count in page.resolution)
    return (x, y) if x > 0 and y > 0 else None


def label_name(label: Image) -> str:
    """Return OME's name for an image that is not the scene: "macro" or "overview"."""
    return "macro" if label.page.tags.valueof(NDPI_LENS) == _NDPI_MACRO else "overview"


def ome_description(document: Document, is_rgb: bool, labels: list[tuple[str, NDArray]]) -> str:
    """Describe pages that come position by position, then by time, depth and channel."""
    import tifffile

    ome = tifffile.OmeXml(Creator="skregot")
    for _, frames in groupby(document.frames, lambda slices: slices[0].position):
        volumes = list(frames)
        first = volumes[0][0]
        n_pages, n_samples = (1, first.n_samples) if is_rgb else (first.n_samples, 1)
        outer = len(volumes), len(volumes[0]), n_pages
        plane = first.height, first.width
        stored = outer[0] * outer[1] * outer[2], 1, 1, *plane, n_samples
        shape = *outer, *plane, n_samples
        ome.addimage(first.dtype, shape, stored, axes="TZCYXS", **_measures(document))
    for name, pixels in labels:
        ome.addimage(pixels.dtype, pixels.shape, (1, 1, 1, *pixels.shape), axes="YXS", Name=name)
    return str(ome.tostring(declaration=True))


def _lsm(document: Document) -> dict[str, Any]:
    return document.tiff.lsm_metadata or {}


def _measures(document: Document) -> dict[str, Any]:
    lsm = _lsm(document)
    measures = {}
    if size := pixel_size(document):
        measures = {"PhysicalSizeX": size[0], "PhysicalSizeY": size[1]}
    stated = {
        "PhysicalSizeZ": 1e6 * float(lsm.get("VoxelSizeZ", 0)),
        "TimeIncrement": float(lsm.get("TimeIntervall", 0)),
    }
    channels = {"Channel": {"Name": names}} if (names := document.still.band_names) else {}
    return measures | {name: value for name, value in stated.items() if value > 0} | channels
