"""The tiles or strips of one page: where they lie, and how to decode and encode each."""

import threading
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skregot._formats._errors import decoding
from skregot._formats._tiff._format import JPEG
from skregot._formats._tiff._pages import Tag
from skregot._formats._tiff._samples import RGB, YCBCR
from skregot._utils._extras import required

NONE, _DEFLATE, _PACKBITS, _WEBP = 1, 8, 32773, 50001
_JPEG_2000, _APERIO_YCBCR, _APERIO_RGB = 34712, 33003, 33005
_OF_BYTES = {5: "lzw", 8: "deflate", 32946: "deflate", 34925: "lzma", 50000: "zstd"}
_OF_IMAGES = {34933: "png", 50002: "jpegxl"}
_STRIP_BYTES = 2**20
_LERC_PARAMETERS = 50674


class Segments:
    """Safe to read from several threads."""

    def __init__(self, page: Any, lock: threading.Lock, name: str) -> None:
        self.page, self._lock, self._name = page, lock, name
        self.n_planes, _, self.height, self.width, self.n_samples = page.shaped
        self.rows = page.tilelength or min(page.rowsperstrip or self.height, self.height)
        self.columns = page.tilewidth or self.width
        self._offsets, self._counts = page.dataoffsets, page.databytecounts
        self._decode = partial(page.decode, jpegtables=page.jpegtables)
        self._row_bytes = self.columns * self.n_samples * page.bitspersample // 8
        # Plain strips can be cut anywhere, so that even a file of one strip comes in pieces.
        self._stored_rows = 0
        plain = page.compression == NONE and page.predictor == 1 and page.bitspersample % 8 == 0
        if plain and not page.is_tiled and self.rows * self._row_bytes > 4 * _STRIP_BYTES:
            self._stored_rows, self.rows = self.rows, max(_STRIP_BYTES // self._row_bytes, 1)
        self.down, self.across = -(-self.height // self.rows), -(-self.width // self.columns)
        stored = self.n_planes * -(-self.height // (self._stored_rows or self.rows)) * self.across
        if min(len(self._offsets), len(self._counts)) < stored:
            raise ValueError("some of its tiles or strips are missing")
        if np.add(self._offsets, self._counts).max() > page.parent.filehandle.size:
            raise ValueError("it ends before its pixels do")

    def __len__(self) -> int:
        return self.n_planes * self.down * self.across

    def index(self, plane: int, row: int, column: int) -> int:
        return (plane * self.down + row) * self.across + column

    def shape(self, row: int) -> tuple[int, int, int]:
        """Tiles are padded to their full size, and the last strip is not."""
        rows = self.rows if self.page.is_tiled else min(self.rows, self.height - row * self.rows)
        return rows, self.columns, self.n_samples

    def is_empty(self, index: int) -> bool:
        return not self._stored_rows and not self._counts[index]

    def stored(self, index: int) -> bytes:
        return self._read(self._offsets[index], self._counts[index])

    def decoded(self, plane: int, row: int, column: int) -> NDArray | None:
        """Return (rows, columns, samples), or None for a segment that a sparse file leaves out."""
        if self._stored_rows:
            return self._cut(plane, row)
        index = self.index(plane, row, column)
        if self.is_empty(index):
            return None
        with decoding(self._name, "TIFF"):
            return self._decode(self.stored(index), index)[0][0]

    def _cut(self, plane: int, row: int) -> NDArray:
        y, stop, parts = row * self.rows, row * self.rows + self.shape(row)[0], []
        while y < stop:
            strip, inside = divmod(y, self._stored_rows)
            count = min(self._stored_rows - inside, stop - y)
            at = self._offsets[plane * -(-self.height // self._stored_rows) + strip]
            parts.append(self._read(at + inside * self._row_bytes, count * self._row_bytes))
            y += count
        dtype = self.page.dtype.newbyteorder(self.page.parent.byteorder)
        return np.frombuffer(b"".join(parts), dtype).reshape(self.shape(row))

    def _read(self, offset: int, count: int) -> bytes:
        file = self.page.parent.filehandle
        with self._lock:
            file.seek(offset)
            return file.read(count)


class Encoder:
    """Compresses as a page was compressed, or else with Deflate. `changes` are to its tags."""

    def __init__(self, segments: Segments, quality: int, exact: bool) -> None:
        page, codecs = segments.page, required("imagecodecs", "TIFF")
        self.compression, self._order = int(page.compression), page.parent.byteorder
        self.changes: dict[int, int | None] = {Tag.JPEGTables: None}
        self._predictor = page.predictor if self.compression in _OF_BYTES else 1
        self._floats = codecs.floatpred_encode
        self.note = None
        self._of_images = self._image_codec(segments, codecs, quality, exact)
        self._of_bytes: Any = bytes
        if self._of_images is None:
            if self.compression not in (NONE, _PACKBITS, *_OF_BYTES):
                why = "would blur its nodata" if self._is_lossy(page) else "cannot be written"
                name = getattr(page.compression, "name", page.compression)
                self.note = f"Its {name} compression {why}, so Deflate was used."
                self.compression = _DEFLATE
                self.changes[_LERC_PARAMETERS] = None
            if self.compression == _PACKBITS:  # row by row, with room for the worst case
                self._of_bytes = lambda rows: codecs.packbits_encode(rows, out=2 * rows.size + 8)
            elif self.compression != NONE:
                self._of_bytes = getattr(codecs, f"{_OF_BYTES[self.compression]}_encode")
            if page.photometric == YCBCR:
                self.changes |= {Tag.PhotometricInterpretation: RGB, Tag.ReferenceBlackWhite: None}
        if self.changes.get(Tag.PhotometricInterpretation, page.photometric) != YCBCR:
            self.changes[Tag.YCbCrSubSampling] = None
        if self._predictor not in (2, 3):
            self.changes[Tag.Predictor] = None
        self.changes[Tag.Compression] = self.compression

    def __call__(self, segment: NDArray) -> bytes:
        segment = np.ascontiguousarray(segment)
        if self._of_images:
            return self._of_images(segment[..., 0] if segment.shape[2] == 1 else segment)
        if self._predictor == 3:
            segment = self._floats(segment, axis=-2)
        else:
            if self._predictor == 2:
                whole = segment.view(f"u{segment.itemsize}")
                segment = np.diff(whole, axis=1, prepend=np.zeros_like(whole[:, :1]))
            segment = segment.astype(segment.dtype.newbyteorder(self._order), copy=False)
        return self._of_bytes(segment.view(np.uint8).reshape(len(segment), -1))

    @staticmethod
    def _is_lossy(page: Any) -> bool:
        return page.compression in (JPEG, _APERIO_RGB, _APERIO_YCBCR) and page.dtype == np.uint8

    def _image_codec(self, segments: Segments, codecs: Any, quality: int, exact: bool) -> Any:
        page, colour = segments.page, segments.n_samples == 3
        if self._is_lossy(page) and exact:
            return None
        if self.compression == JPEG and self._is_lossy(page) and segments.n_samples in (1, 3):
            if not colour:
                return partial(codecs.jpeg8_encode, level=quality)
            mixed = page.photometric == YCBCR
            return partial(
                codecs.jpeg8_encode,
                level=quality,
                colorspace="rgb",
                outcolorspace="ycbcr" if mixed else "rgb",
                subsampling=tuple(page.subsampling or (2, 2)) if mixed else (1, 1),
            )
        if self.compression in (_APERIO_RGB, _APERIO_YCBCR, _JPEG_2000):
            lossy = self._is_lossy(page) and quality < 100
            self.compression = _JPEG_2000 if self.compression == _JPEG_2000 else _APERIO_RGB
            level = 25 + quality / 4 if lossy else None  # in decibels
            return partial(codecs.jpeg2k_encode, level=level, codecformat="j2k")
        if self.compression == _WEBP:
            lossless = exact or quality == 100 or b"VP8L" in segments.stored(0)[:64]
            return partial(codecs.webp_encode, level=quality, lossless=lossless)
        name = _OF_IMAGES.get(self.compression)
        return name and getattr(codecs, f"{name}_encode")
