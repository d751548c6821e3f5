"""One TIFF image at one pyramid level, read and encoded a window at a time.

`Samples` converts between a page's stored samples and the package's: any alpha last, and straight.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._formats._raster import Block, Raster, Window
from skregot._formats._still import (
    Refusal,
    premultiplied,
    quantized,
    representable,
    stretched,
    unpremultiplied,
)
from skregot._formats._tiff._pages import (
    APERIO_YCBCR,
    CIELAB,
    GREY,
    INVERTED,
    JPEG,
    OLD_JPEG,
    PALETTE,
    RGB,
    YCBCR,
)
from skregot._formats._tiff._segments import Segments
from skregot._formats._tiff._tags import ALPHAS, PREMULTIPLIED
from skregot.color._fourth_band import is_matte
from skregot.color._icc import from_linear
from skregot.color._picture import Picture

_COMPLEX = 5, 6
_PROBE = 512  # pixels around the centre, in which a fourth band is examined
# From XYZ under D50, with white as (1, 1, 1), to linear sRGB.
_D50_TO_SRGB = np.array(
    [[3.0217, -1.6169, -0.4048], [-0.9438, 1.9162, 0.0276], [0.0694, -0.2290, 1.1596]]
)


class Samples(NamedTuple):
    """How a page stores the samples of a pixel, and the conversion from and to that."""

    size: int
    alpha: int | None  # its index. A band is alpha only if the file says so.
    is_premultiplied: bool
    bits: int
    is_inverted: bool  # whether 0 is white

    @classmethod
    def of(cls, count: int, page: Any) -> "Samples":
        kinds = [0] * (count - len(page.extrasamples)) + list(page.extrasamples)
        alpha = next((k for k, kind in enumerate(kinds) if k and kind in ALPHAS), None)
        is_premultiplied = alpha is not None and kinds[alpha] == PREMULTIPLIED
        is_inverted = page.photometric == INVERTED
        return cls(count, alpha, is_premultiplied, page.bitspersample, is_inverted)

    @property
    def is_packed(self) -> bool:
        """Whether they have 9 to 15 bits, which are stretched to fill 16."""
        return 8 < self.bits < 16

    def unpack(self, pixels: NDArray) -> NDArray:
        if self.is_packed:
            pixels = stretched(pixels, self.bits)
        if self.is_inverted:
            pixels = ~pixels
        if self.alpha not in (None, self.size - 1):
            pixels = pixels[..., self._order()]
        return unpremultiplied(pixels) if self.is_premultiplied else pixels

    def pack(self, pixels: NDArray, nodata: float | None) -> NDArray:
        pixels = premultiplied(pixels) if self.is_premultiplied else pixels
        if self.alpha not in (None, self.size - 1):
            pixels = pixels[..., np.argsort(self._order())]
        if self.is_packed:
            pixels = self._rounded(pixels, nodata)
        return pixels ^ (2**self.bits - 1) if self.is_inverted else pixels

    def shown(self, nodata: float | None) -> float | None:
        """Return what a stored value is once it is unpacked."""
        return shown_value(nodata, self.bits, self.is_inverted)

    def stored(self, nodata: float) -> float:
        if self.is_packed:
            nodata = int(nodata) >> (16 - self.bits)
        return 2**self.bits - 1 - nodata if self.is_inverted else nodata

    def _rounded(self, pixels: NDArray, nodata: float | None) -> NDArray:
        """Return to the stored bits, where no valid value may land on nodata."""
        levels = quantized(pixels, self.bits)
        if nodata is not None:
            level = int(nodata) >> (16 - self.bits)
            landed = (levels == level) & (pixels != nodata)
            levels[landed] = level + np.where(pixels[landed] > nodata, 1, -1)
        return levels

    def _order(self) -> list[int]:
        return sorted(range(self.size), key=lambda k: k == self.alpha)


def shown_value(stored: float | None, bits: int, is_inverted: bool) -> float | None:
    """Follow a nodata value as pixels are stretched to fill 8 or 16 bits, or turned to positive."""
    if stored is None or not (is_inverted or bits % 8):
        return stored
    if not (float(stored).is_integer() and 0 <= stored < 2**bits):
        return None
    level = 2**bits - 1 - int(stored) if is_inverted else int(stored)
    if 8 < bits < 16:
        return stretched(level, bits)
    return level * 255 // (2**bits - 1) if bits < 8 else level


def check_real(sample_format: Any) -> None:
    """Raise `Refusal` if a SampleFormat tag says that the samples are complex."""
    if sample_format in _COMPLEX:
        raise Refusal(
            "Its samples are complex numbers, as radar's are, and have no colour. Save their "
            "amplitude first."
        )


def is_plain(page: Any) -> bool:
    """Tell whether `Samples` can unpack a page of tifffile's, and pack it again."""
    if page.dtype is None or page.compression == OLD_JPEG or page.fillorder != 1:
        return False
    if not isinstance(page.compression, int):  # a damaged tag
        return False
    is_unsigned = page.dtype.kind == "u"
    bits = page.bitspersample
    if bits != 8 * page.dtype.itemsize and not (is_unsigned and bits in range(9, 16)):
        return False
    if page.photometric == YCBCR:  # which these codecs turn into RGB
        return page.compression in (JPEG, APERIO_YCBCR) and page.planarconfig == 1
    if page.photometric in (INVERTED, PALETTE):
        return is_unsigned and not page.extrasamples
    return page.photometric in (GREY, RGB) and page.dtype.kind in "uif"


def lab_to_srgb(pixels: NDArray, photometric: int) -> NDArray:
    """Convert 16-bit Lab, whose a and b are signed in CIELAB and offset in ICCLAB."""
    out = pixels.astype(np.uint16)
    for row in out:
        signed = photometric == CIELAB
        opposed = row[:, 1:3].view(np.int16) / 256 if signed else row[:, 1:3] / 256 - 128
        f = (row[:, :1] / (655.35 if signed else 652.8) + 16) / 116
        f = f + opposed @ np.array([[1 / 500, 0, 0], [0, 0, -1 / 200]])
        xyz = np.where(f > 6 / 29, f**3, (f - 4 / 29) * 108 / 841)
        linear = np.einsum("ck,ik->ic", _D50_TO_SRGB, xyz).clip(0, 1)
        row[:, :3] = np.rint(65535 * from_linear(linear))
    return out


class Level(Raster):
    """A raster whose channels lie in one page or, in a microscope's stack, in a page each."""

    def __init__(self, pages: Sequence[Segments], nodata: float | None = None) -> None:
        if len({(page.height, page.width, page.rows, page.columns) for page in pages}) > 1:
            raise ValueError("its channels differ in their size or their tiles")
        self.pages = pages
        self._grid = pages[0]
        self.height = pages[0].height
        self.width = pages[0].width
        self.dtype = pages[0].page.dtype
        self.mask: Level | None = None
        self._planes: list[tuple[Segments, int, slice]] = []
        self.n_samples = 0
        for segments in pages:
            for plane in range(segments.n_planes):
                first = self.n_samples
                self.n_samples = self.n_samples + segments.n_samples
                self._planes.append((segments, plane, slice(first, self.n_samples)))
        self.samples = Samples.of(self.n_samples, pages[0].page)
        self.nbytes = self.height * self.width * self.n_samples * self.dtype.itemsize
        self._nodata = representable(nodata, self.dtype)
        self._fill = 0 if self._nodata is None else self.samples.stored(self._nodata)

    def windows(self, n_pixels: int = 2**20) -> list[Window]:
        grid = self._grid
        # Fewer pixels if each is large, so that a window's memory stays about the same.
        n_pixels = 3 * n_pixels // max(self.n_samples * self.dtype.itemsize, 3)
        count = max(n_pixels // (grid.rows * grid.columns), 1)
        down = grid.rows * max(count // grid.across, 1)
        across = grid.columns * count
        return self.covered_by(down, across)

    def covered_by(self, down: int, across: int) -> list[Window]:
        """Return windows of this size, or less at the edges."""
        return [
            Window(range(y, min(y + down, self.height)), range(x, min(x + across, self.width)))
            for y, x in product(range(0, self.height, down), range(0, self.width, across))
        ]

    def read(self, window: Window) -> Block:
        pixels = np.empty((*window.shape, self.n_samples), self.dtype)
        valid = None
        if self.mask:
            valid = self.mask.read(window).pixels[..., 0].astype(bool)
        for row, column, inside, outside in self._crossed(window):
            empty = True
            for segments, plane, channels in self._planes:
                found = segments.decoded(plane, row, column)
                pixels[outside][..., channels] = self._fill if found is None else found[inside]
                empty &= found is None
            if empty:
                valid = np.ones(window.shape, bool) if valid is None else valid
                valid[outside] = False
        return Block(self.samples.unpack(pixels), valid)

    def gather(self, rows: NDArray, columns: NDArray) -> Block:
        out = np.empty((len(rows), len(columns), self.n_samples), self.dtype)
        grid = self._grid
        valid = np.ones(out.shape[:2], bool)
        for ys, xs in product(_runs(rows // grid.rows), _runs(columns // grid.columns)):
            y = rows[ys]
            x = columns[xs]
            window = Window(range(y[0], y[-1] + 1), range(x[0], x[-1] + 1))
            found = self.read(window).at(np.ix_(y - y[0], x - x[0]))
            out[ys, xs] = found.pixels
            valid[ys, xs] = True if found.valid is None else found.valid
        return Block(out, valid)

    def pick(self, rows: NDArray, columns: NDArray) -> Block:
        out = np.empty((len(rows), 1, self.n_samples), self.dtype)
        grid = self._grid
        valid = np.ones(out.shape[:2], bool)
        segments = rows // grid.rows * grid.across + columns // grid.columns
        order = segments.argsort(kind="stable")
        for run in _runs(segments[order]):
            y = rows[order[run], None]
            x = columns[order[run], None]
            window = Window(range(y.min(), y.max() + 1), range(x.min(), x.max() + 1))
            found = self.read(window).at((y - y.min(), x - x.min()))
            out[order[run]] = found.pixels
            valid[order[run]] = True if found.valid is None else found.valid
        return Block(out, valid)

    def split(self, window: Window, pixels: NDArray) -> Iterator[tuple[Segments, int, NDArray]]:
        """Cut one of `windows` into segments, each with its page and its index there."""
        pixels = self.samples.pack(pixels, self._nodata)
        for row, column, _, outside in self._crossed(window):
            for segments, plane, channels in self._planes:
                if not segments.is_empty(index := segments.index(plane, row, column)):
                    part = pixels[outside][..., channels]
                    full = segments.shape(row)
                    if part.shape != full:  # edges repeat, or JPEG would ring along the border
                        missing = np.subtract(full, part.shape)
                        part = np.pad(part, [(0, count) for count in missing], "edge")
                    yield segments, index, part

    def _crossed(
        self, window: Window
    ) -> Iterator[tuple[int, int, tuple[slice, slice], tuple[slice, slice]]]:
        """Yield each segment's row and column, and the overlap in it and in the window."""
        along = (
            _overlaps(window.rows, self._grid.rows),
            _overlaps(window.columns, self._grid.columns),
        )
        for (row, in_y, out_y), (column, in_x, out_x) in product(*along):
            yield row, column, (in_y, in_x), (out_y, out_x)


def has_band_of_data(level: Level) -> bool:
    """Return True if a fourth band is marked as alpha, as many writers do, but is no matte."""
    if (level.n_samples, level.samples.alpha, level.samples.is_premultiplied) != (4, 3, False):
        return False
    rows, columns = (
        range(max(n // 2 - _PROBE, 0), min(n // 2 + _PROBE, n)) for n in level.whole.shape
    )
    pixels = level.read(Window(rows, columns)).pixels
    return is_matte(Picture(pixels, None, True, "", may_be_data=True)) is False


def _overlaps(span: range, size: int) -> Iterator[tuple[int, slice, slice]]:
    for index in range(span.start // size, -(-span.stop // size)):
        origin = index * size
        start = max(span.start, origin)
        stop = min(span.stop, origin + size)
        yield (
            index,
            slice(start - origin, stop - origin),
            slice(start - span.start, stop - span.start),
        )


def _runs(values: NDArray) -> list[slice]:
    starts = np.flatnonzero(np.diff(values, prepend=-1)).tolist()
    return [slice(*ends) for ends in zip(starts, [*starts[1:], len(values)], strict=True)]
