"""The segments of a TIFF page, its tiles or strips: decoding them, and compressing new ones alike.

For JPEG 2000 and JPEG XL, only a segment's own header says how it was compressed.
"""

import threading
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._formats._still import decoding
from skregot._formats._tiff._pages import (
    APERIO_RGB,
    APERIO_YCBCR,
    DEFLATE,
    JPEG,
    JPEG_2000,
    JPEG_XL,
    LZW,
    NONE,
    OLD_DEFLATE,
    PACKBITS,
    RGB,
    WEBP,
    YCBCR,
    Tag,
)
from skregot._formats._tiff._structure import Plane

_SIZE = b"\xff\x51"
_CODING = b"\xff\x52"
_FIRST_TILE = b"\xff\x90"
_XL_START = b"\xff\x0a"
# JPEG XL picks one of four ways to store a number: what to add, and how many bits follow.
_XL_SIDE = (1, 9), (1, 13), (1, 18), (1, 30)
_XL_BITS = (8, 0), (10, 0), (12, 0), (1, 6)
_XL_EXTRA_CHANNELS = (0, 0), (1, 0), (2, 4), (1, 12)


class Jpeg2000(NamedTuple):
    """How a JPEG 2000 codestream was compressed."""

    is_subsampled: bool = False
    mixes_colors: bool = False  # by a transform of its own, which the decoder undoes
    is_lossy: bool = False


def read_jpeg_2000(data: bytes) -> Jpeg2000:
    """Read the header of a JPEG 2000 codestream. One that is unreadable gives the defaults."""
    markers = {}
    at = data.find(b"\xff\x4f" + _SIZE) + 2
    while 1 < at < len(data) and data[at : at + 2] != _FIRST_TILE:
        end = at + 2 + int.from_bytes(data[at + 2 : at + 4])
        markers[data[at : at + 2]] = data[at + 4 : end]
        at = end
    components = markers.get(_SIZE, b"")[36:]
    coding = markers.get(_CODING, b"")
    if len(coding) < 10:
        return Jpeg2000()
    steps = {*components[1::3], *components[2::3]}
    return Jpeg2000(steps != {1}, coding[4] == 1, is_lossy=coding[9] == 0)  # the 9-7 wavelet


def is_lossy_jpeg_xl(data: bytes) -> bool:
    """Tell whether it is in the XYB colours of lossy coding. Where that is unclear, say no."""
    box = max(data.find(b"jxlc", 0, 128), data.find(b"jxlp", 0, 128), 0)
    bits = _Bits(data[data.find(_XL_START, box) + 2 :][:64])
    is_small = bits.read(1)
    bits.skip_side(is_small)
    if not bits.read(3):  # with no ratio to the height, the width follows
        bits.skip_side(is_small)
    if bits.read(1):  # all is as usual
        return True
    if bits.read(1) and bits.read(6) >> 3:  # it has a preview or the like
        return False
    bits.skip_depth()
    bits.read(1)  # a hint for decoders
    are_alpha = [bits.skip_channel() for _ in range(bits.number(_XL_EXTRA_CHANNELS))]
    return all(are_alpha) and bool(bits.read(1))


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data, "little")

    def read(self, count: int) -> int:
        self._rest, value = divmod(self._rest, 2**count)
        return value

    def number(self, encodings: tuple[tuple[int, int], ...]) -> int:
        offset, count = encodings[self.read(2)]
        return offset + self.read(count)

    def skip_side(self, is_small: int) -> None:
        if is_small:
            self.read(5)
        else:
            self.number(_XL_SIDE)

    def skip_depth(self) -> None:
        is_float = self.read(1)
        self.number(_XL_BITS)
        self.read(4 if is_float else 0)

    def skip_channel(self) -> bool:
        """Tell whether an extra channel is alpha with no name, and so has been passed over."""
        if self.read(1):  # all is as usual
            return True
        kind = self.read(2)
        self.skip_depth()
        shift = self.read(2)
        name_length = self.read(2)
        _is_premultiplied = self.read(1)
        return kind == shift == name_length == 0


_STRIP_BYTES = 2**20
_GREY = np.array([0, 128, 128], np.float32)
_YCBCR_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)


class Segments:
    """The tiles or strips of one plane, which can be read from several threads."""

    def __init__(self, plane: Plane, lock: threading.Lock, name: str) -> None:
        page = plane.page.keyframe  # whose tags hold for it
        self.plane = plane
        self.page = page
        self._lock = lock
        self._name = name
        self.n_planes, _, self.height, self.width, self.n_samples = page.shaped
        self.rows = page.tilelength or min(page.rowsperstrip or self.height, self.height)
        self.columns = page.tilewidth or self.width
        self._offsets = plane.page.dataoffsets
        self._counts = plane.page.databytecounts
        if plane.number:
            self._offsets = [at + plane.number * page.nbytes for at in self._offsets]
        if page.photometric == RGB and page.compression != JPEG:
            page.subsampling = None  # converters leave this tag behind, and tifffile would stop
        self._decode = partial(page.decode, jpegtables=page.jpegtables, jpegheader=page.jpegheader)
        self._row_bytes = -(-self.columns * self.n_samples * page.bitspersample // 8)
        # Plain strips can be cut anywhere, so that even a file of one strip comes in pieces.
        self._stored_rows = 0
        plain = page.compression == NONE and page.predictor == 1 and page.bitspersample % 8 == 0
        if plain and not page.is_tiled and self.rows * self._row_bytes > 4 * _STRIP_BYTES:
            self._stored_rows, self.rows = self.rows, max(_STRIP_BYTES // self._row_bytes, 1)
        self.down, self.across = -(-self.height // self.rows), -(-self.width // self.columns)
        stored = self.n_planes * -(-self.height // (self._stored_rows or self.rows)) * self.across
        if min(len(self._offsets), len(self._counts)) < stored:
            raise ValueError("some of its tiles or strips are missing")
        counts = self._counts
        if page.compression == NONE:  # some writers count a short last strip in full
            counts = [*counts[:-1], min(counts[-1], self._last_strip_size())]
        if np.add(self._offsets, counts).max() > page.parent.filehandle.size:
            raise ValueError("it ends before its pixels do")

    def __len__(self) -> int:
        return self.n_planes * self.down * self.across

    def index(self, plane: int, row: int, column: int) -> int:
        return (plane * self.down + row) * self.across + column

    def shape(self, row: int) -> tuple[int, int, int]:
        """Tiles are padded to their full size, and the last strip is not."""
        rows = self.rows if self.page.is_tiled else min(self.rows, self.height - row * self.rows)
        return rows, self.columns, self.n_samples

    def raw_size(self, index: int) -> int:
        """Return a segment's length in bytes if it is not compressed."""
        return self.shape(index // self.across % self.down)[0] * self._row_bytes

    def is_empty(self, index: int) -> bool:
        return not self._stored_rows and not self._counts[index]

    def stored(self, index: int) -> bytes:
        return b"".join(self._read(*span) for span in self.spans(index))

    def spans(self, index: int) -> list[tuple[int, int]]:
        """Return the offset and the length of each part of the file that holds a segment."""
        if not self._stored_rows:
            return [(self._offsets[index], self._counts[index])]
        plane, row = divmod(index, self.down)
        y = row * self.rows
        stop = row * self.rows + self.shape(row)[0]
        spans = []
        while y < stop:
            strip, inside = divmod(y, self._stored_rows)
            count = min(self._stored_rows - inside, stop - y)
            at = self._offsets[plane * -(-self.height // self._stored_rows) + strip]
            spans.append((at + inside * self._row_bytes, count * self._row_bytes))
            y += count
        return spans

    def decoded(self, plane: int, row: int, column: int) -> NDArray | None:
        """Return (rows, columns, samples), or None for a segment that a sparse file leaves out."""
        index = self.index(plane, row, column)
        if self.is_empty(index):
            return None
        with decoding(self._name, "TIFF"):
            data = self.stored(index)
            if self._stored_rows:
                dtype = self.page.dtype.newbyteorder(self.page.parent.byteorder)
                return np.frombuffer(data, dtype).reshape(self.shape(row))
            if self.page.is_ndpi and self.page.compression == JPEG and len(self) == 1:
                return self._whole_jpeg(data)
            pixels = self._decode(data, index)[0][0]
            return _to_rgb(pixels) if self._is_left_as_ycbcr(data) else pixels

    def first_stored(self) -> bytes:
        """Return a segment that shows how the page was compressed."""
        return next((self.stored(k) for k in range(len(self)) if not self.is_empty(k)), b"")

    def _whole_jpeg(self, data: bytes) -> NDArray:
        """An NDPI's small levels may be a pixel off the size that their tags state."""
        import imagecodecs

        pixels = np.atleast_3d(imagecodecs.jpeg_decode(data))
        rows, columns = (np.arange(n) for n in self.shape(0)[:2])
        return pixels.take(rows, 0, mode="clip").take(columns, 1, mode="clip")

    def _is_left_as_ycbcr(self, data: bytes) -> bool:
        """The decoder knows Aperio's YCbCr only by its subsampling, which it need not have."""
        if self.page.compression != APERIO_YCBCR or self.n_samples != 3 or self.page.dtype != "u1":
            return False
        header = read_jpeg_2000(data)
        return not (header.is_subsampled or header.mixes_colors)

    def _last_strip_size(self) -> int:
        rows = self._stored_rows or self.rows
        return self._row_bytes * (rows if self.page.is_tiled else (self.height - 1) % rows + 1)

    def _read(self, offset: int, count: int) -> bytes:
        file = self.page.parent.filehandle
        with self._lock:
            file.seek(offset)
            return file.read(count)


def _to_rgb(ycbcr: NDArray) -> NDArray:
    return np.rint((ycbcr - _GREY) @ _YCBCR_TO_RGB.T).clip(0, 255).astype(np.uint8)


_OF_BYTES = {LZW: "lzw", DEFLATE: "deflate", OLD_DEFLATE: "deflate", 34925: "lzma", 50000: "zstd"}
_PNG = 34933
_NEVER_EXACT = JPEG, APERIO_RGB, APERIO_YCBCR
_LERC_PARAMETERS = 50674


class Encoder:
    """Compresses as a page was compressed, or else with Deflate. `changes` are to its tags."""

    def __init__(self, segments: Segments, quality: int, exact: bool) -> None:
        import imagecodecs

        page = segments.page
        self.compression = int(page.compression)
        self._order = page.parent.byteorder
        self.changes: dict[int, int | None] = {Tag.JPEGTables: None}
        self._predictor = page.predictor if self.compression in _OF_BYTES else 1
        self._bits = page.bitspersample
        self._floats = imagecodecs.floatpred_encode
        self.note = None
        self._of_images = _image_codec(segments, imagecodecs, quality, exact)
        self._of_bytes: Any = bytes
        if self._of_images is None:
            if self.compression not in (NONE, PACKBITS, *_OF_BYTES):
                why = (
                    "would blur its nodata"
                    if exact and _is_lossy(segments)
                    else "cannot be written"
                )
                name = getattr(page.compression, "name", page.compression)
                self.note = f"Its {name} compression {why}, so Deflate was used."
                self.compression = DEFLATE
                self.changes[_LERC_PARAMETERS] = None
            if self.compression == PACKBITS:  # row by row, with room for the worst case
                self._of_bytes = lambda rows: imagecodecs.packbits_encode(
                    rows, out=2 * rows.size + 8
                )
            elif self.compression != NONE:
                self._of_bytes = getattr(imagecodecs, f"{_OF_BYTES[self.compression]}_encode")
        elif self.compression == APERIO_YCBCR:  # which not every reader would turn into RGB
            self.compression = APERIO_RGB
        if page.photometric == YCBCR and self.compression != JPEG:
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
        if self._bits % 8:
            return self._of_bytes(_packed(segment, self._bits))
        if self._predictor == 3:
            segment = self._floats(segment, axis=-2)
        else:
            if self._predictor == 2:
                whole = segment.view(f"u{segment.itemsize}")
                segment = np.diff(whole, axis=1, prepend=np.zeros_like(whole[:, :1]))
            segment = segment.astype(segment.dtype.newbyteorder(self._order), copy=False)
        return self._of_bytes(segment.view(np.uint8).reshape(len(segment), -1))


def _is_lossy(segments: Segments) -> bool:
    page = segments.page
    if page.compression in JPEG_XL:
        return is_lossy_jpeg_xl(segments.first_stored())
    if page.compression == WEBP:
        return b"VP8L" not in segments.first_stored()[:64]
    if page.dtype != np.uint8:
        return False
    if page.compression in JPEG_2000:
        return read_jpeg_2000(segments.first_stored()).is_lossy
    return page.compression in (JPEG, APERIO_RGB, APERIO_YCBCR)


def _image_codec(segments: Segments, codecs: Any, quality: int, exact: bool) -> Any:
    """Return None unless the page's codec takes pictures, and can be used again."""
    import imagecodecs

    page = segments.page
    is_lossy = _is_lossy(segments)
    if page.bitspersample % 8 or (exact and is_lossy and page.compression in _NEVER_EXACT):
        return None
    if page.compression == JPEG and is_lossy and segments.n_samples == 1:
        return partial(imagecodecs.jpeg8_encode, level=quality)
    if page.compression == JPEG and is_lossy and segments.n_samples == 3:
        mixed = page.photometric == YCBCR
        return partial(
            imagecodecs.jpeg8_encode,
            level=quality,
            colorspace="rgb",
            outcolorspace="ycbcr" if mixed else "rgb",
            subsampling=tuple(page.subsampling or (2, 2)) if mixed else (1, 1),
        )
    may_lose = is_lossy and quality < 100 and not exact
    if page.compression in (APERIO_RGB, APERIO_YCBCR, *JPEG_2000):
        level = 25 + quality / 4 if may_lose else None  # in decibels
        return partial(imagecodecs.jpeg2k_encode, level=level, codecformat="j2k")
    if page.compression == WEBP:
        return partial(imagecodecs.webp_encode, level=quality, lossless=not may_lose)
    if page.compression in JPEG_XL:
        return partial(imagecodecs.jpegxl_encode, level=quality if may_lose else None)
    return imagecodecs.png_encode if page.compression == _PNG else None


def _packed(segment: NDArray, bits: int) -> NDArray:
    """Return each row's samples as a run of bits, the highest first, filled up to a whole byte."""
    as_bytes = segment.astype(">u2").view(np.uint8).reshape(len(segment), -1)
    each = np.unpackbits(as_bytes, axis=1).reshape(len(segment), -1, 16)
    return np.packbits(each[..., 16 - bits :].reshape(len(segment), -1), axis=1)
