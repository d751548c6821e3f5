"""Compressing new pixels as a page's old ones were."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skregot._formats._tiff._codes import (
    APERIO_RGB,
    APERIO_YCBCR,
    DEFLATE,
    JPEG,
    JPEG_2000,
    LZW,
    NONE,
    OLD_DEFLATE,
    PACKBITS,
    RGB,
    WEBP,
    YCBCR,
)
from skregot._formats._tiff._pages import Tag
from skregot._formats._tiff._segments import Segments
from skregot._utils._extras import required

_OF_BYTES = {LZW: "lzw", DEFLATE: "deflate", OLD_DEFLATE: "deflate", 34925: "lzma", 50000: "zstd"}
_OF_IMAGES = {34933: "png", 50002: "jpegxl"}
_LERC_PARAMETERS = 50674


class Encoder:
    """Compresses as a page was compressed, or else with Deflate. `changes` are to its tags."""

    def __init__(self, segments: Segments, quality: int, exact: bool) -> None:
        page, codecs = segments.page, required("imagecodecs", "TIFF")
        self.compression, self._order = int(page.compression), page.parent.byteorder
        self.changes: dict[int, int | None] = {Tag.JPEGTables: None}
        self._predictor = page.predictor if self.compression in _OF_BYTES else 1
        self._bits = page.bitspersample
        self._floats = codecs.floatpred_encode
        self.note = None
        self._of_images = self._image_codec(segments, codecs, quality, exact)
        self._of_bytes: Any = bytes
        if self._of_images is None:
            if self.compression not in (NONE, PACKBITS, *_OF_BYTES):
                why = "would blur its nodata" if self._is_lossy(page) else "cannot be written"
                name = getattr(page.compression, "name", page.compression)
                self.note = f"Its {name} compression {why}, so Deflate was used."
                self.compression = DEFLATE
                self.changes[_LERC_PARAMETERS] = None
            if self.compression == PACKBITS:  # row by row, with room for the worst case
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

    @staticmethod
    def _is_lossy(page: Any) -> bool:
        return page.compression in (JPEG, APERIO_RGB, APERIO_YCBCR) and page.dtype == np.uint8

    def _image_codec(self, segments: Segments, codecs: Any, quality: int, exact: bool) -> Any:
        page, colour = segments.page, segments.n_samples == 3
        if (self._is_lossy(page) and exact) or self._bits % 8:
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
        if self.compression in (APERIO_RGB, APERIO_YCBCR, JPEG_2000):
            lossy = self._is_lossy(page) and quality < 100
            self.compression = JPEG_2000 if self.compression == JPEG_2000 else APERIO_RGB
            level = 25 + quality / 4 if lossy else None  # in decibels
            return partial(codecs.jpeg2k_encode, level=level, codecformat="j2k")
        if self.compression == WEBP:
            lossless = exact or quality == 100 or b"VP8L" in segments.stored(0)[:64]
            return partial(codecs.webp_encode, level=quality, lossless=lossless)
        name = _OF_IMAGES.get(self.compression)
        return name and getattr(codecs, f"{name}_encode")


def _packed(segment: NDArray, bits: int) -> NDArray:
    """Return each row's samples as a run of bits, the highest first, filled up to a whole byte."""
    as_bytes = segment.astype(">u2").view(np.uint8).reshape(len(segment), -1)
    each = np.unpackbits(as_bytes, axis=1).reshape(len(segment), -1, 16)
    return np.packbits(each[..., 16 - bits :].reshape(len(segment), -1), axis=1)
