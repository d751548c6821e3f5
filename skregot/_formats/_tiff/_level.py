"""One picture of a TIFF at one size, read and encoded a window at a time."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from skregot._formats._nodata import representable
from skregot._formats._raster import Block, Raster, Window
from skregot._formats._tiff._samples import Samples
from skregot._formats._tiff._segments import Segments


class Level(Raster):
    """Its channels lie in one page or, in a microscope's stack, in a page each."""

    def __init__(self, pages: Sequence[Segments], nodata: float | None = None) -> None:
        if len({(page.height, page.width, page.rows, page.columns) for page in pages}) > 1:
            raise ValueError("its channels differ in their size or their tiles")
        self.pages, self._grid = pages, pages[0]
        self.height, self.width, self.dtype = pages[0].height, pages[0].width, pages[0].page.dtype
        self.mask: Level | None = None
        self._planes: list[tuple[Segments, int, slice]] = []
        self.n_samples = 0
        for segments in pages:
            for plane in range(segments.n_planes):
                first, self.n_samples = self.n_samples, self.n_samples + segments.n_samples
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
        down, across = grid.rows * max(count // grid.across, 1), grid.columns * count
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
        out, grid = np.empty((len(rows), len(columns), self.n_samples), self.dtype), self._grid
        valid = np.ones(out.shape[:2], bool)
        for ys, xs in product(_runs(rows // grid.rows), _runs(columns // grid.columns)):
            y, x = rows[ys], columns[xs]
            window = Window(range(y[0], y[-1] + 1), range(x[0], x[-1] + 1))
            found = self.read(window).at(np.ix_(y - y[0], x - x[0]))
            out[ys, xs], valid[ys, xs] = found.pixels, True if found.valid is None else found.valid
        return Block(out, valid)

    def pick(self, rows: NDArray, columns: NDArray) -> Block:
        out, grid = np.empty((len(rows), 1, self.n_samples), self.dtype), self._grid
        valid = np.ones(out.shape[:2], bool)
        segments = rows // grid.rows * grid.across + columns // grid.columns
        order = segments.argsort(kind="stable")
        for run in _runs(segments[order]):
            y, x = rows[order[run], None], columns[order[run], None]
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
                    part, full = pixels[outside][..., channels], segments.shape(row)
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


def _overlaps(span: range, size: int) -> Iterator[tuple[int, slice, slice]]:
    for index in range(span.start // size, -(-span.stop // size)):
        origin = index * size
        start, stop = max(span.start, origin), min(span.stop, origin + size)
        yield (
            index,
            slice(start - origin, stop - origin),
            slice(start - span.start, stop - span.start),
        )


def _runs(values: NDArray) -> list[slice]:
    starts = np.flatnonzero(np.diff(values, prepend=-1)).tolist()
    return [slice(*ends) for ends in zip(starts, [*starts[1:], len(values)], strict=True)]
