"""A decoded video frame as RGB, and a change in that RGB carried back into its planes.

Only the change goes back, so colours that stay as they are keep their exact codes, even those
outside RGB's gamut.
"""

import re
from functools import cached_property
from typing import Any, NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from skregot._formats._raster import Block, Raster, Window
from skregot._numba._jit import inlined, kernel

# The weights of red and blue in luma, by the codes of ITU-T H.273.
_BT_601 = 0.299, 0.114
_BT_709 = 0.2126, 0.0722
_BT_2020 = 0.2627, 0.0593
_LUMA = {1: _BT_709, 4: (0.30, 0.11), 5: _BT_601, 6: _BT_601, 7: (0.212, 0.087), 9: _BT_2020}
_FULL_RANGE = 2
_PLANAR = re.compile(r"yuv[aj]?4(44|22|20|40|11|10)p(\d+le)?")
_SHIFTS = {"44": (0, 0), "22": (0, 1), "20": (1, 1), "40": (1, 0), "11": (0, 2), "10": (2, 2)}
_WHITE = 65535


class _Planes(NamedTuple):
    luma: NDArray
    blue: NDArray
    red: NDArray
    down: int  # the powers of two by which chroma is subsampled
    across: int


def is_planar_yuv(pixel_format: str) -> bool:
    """Return True if FFmpeg's name for a pixel format is that of planar, little-endian YUV."""
    return bool(_PLANAR.fullmatch(pixel_format))


def bit_depth(pixel_format: Any) -> int:
    """Return the depth of the deepest component of a PyAV pixel format."""
    return max(component.bits for component in pixel_format.components)


def has_alpha(pixel_format: Any) -> bool:
    """Return True if a PyAV pixel format has an alpha component."""
    return any(component.is_alpha for component in pixel_format.components)


def is_grey(pixel_format: Any) -> bool:
    """Return True if a PyAV pixel format has no colour."""
    return len(pixel_format.components) < 3 and not pixel_format.has_palette


def is_rgb(pixel_format: Any) -> bool:
    """Return True if a PyAV pixel format is RGB or has a palette."""
    return bool(pixel_format.is_rgb or pixel_format.has_palette)


class FrameRaster(Raster):
    """A decoded frame as 16-bit RGB, rotated by quarter `turns`. Alpha stays in the frame."""

    def __init__(self, frame: Any, turns: int) -> None:
        self.frame = frame
        self._turns = turns
        self.height, self.width = (frame.height, frame.width)[:: -1 if turns % 2 else 1]
        self.nbytes = 6 * frame.height * frame.width
        self._is_yuv = is_planar_yuv(frame.format.name)

    def windows(self, n_pixels: int = 2**20) -> list[Window]:
        return [self.whole]

    def read(self, window: Window) -> Block:
        rows, columns = (slice(axis.start, axis.stop) for axis in window)
        shown = None if self._shown is None else np.rot90(self._shown, self._turns)
        return Block(np.rot90(self._rgb, self._turns), shown).at((rows, columns))

    def gather(self, rows: NDArray, columns: NDArray) -> Block:
        if self._turns or not self._is_yuv or self._shown is not None:
            return self.read(self.whole).at(np.ix_(rows, columns))
        return Block(self._converted(rows, columns), None)

    def with_pixels(self, pixels: NDArray, colorspace: int | None = None) -> Any:
        """Return the frame, or a new one like it, showing these pixels.

        `colorspace` is the code of another matrix for its YUV planes.
        """
        frame = self.frame
        after = np.ascontiguousarray(np.rot90(pixels, -self._turns))
        if not self._is_yuv:
            whole = np.dstack([after, self._rgba[..., 3]])
            if self._rgba.dtype == np.uint8:
                whole[..., :3] = (after.astype(np.uint32) + 128) // 257
            if self._packing.startswith("gray"):
                whole = np.rint(whole[..., :3] @ _luma_weights(_BT_601))
            new = av.VideoFrame.from_ndarray(whole.astype(self._rgba.dtype), self._packing)
            new = new.reformat(format=frame.format.name)
            new.pts = frame.pts
            new.duration = frame.duration
            new.time_base = frame.time_base
            return new
        before = self._rgb
        frame.make_writable()  # the decoder may still be predicting from it
        if colorspace not in (None, frame.colorspace):  # so the change is counted from black
            black = np.linalg.solve(self._matrix[:, :3], -self._matrix[:, 3])
            for plane, code in zip(self._planes()[:3], black, strict=True):
                plane.fill(round(code))
            frame.colorspace = colorspace
            before = np.zeros_like(before)
            del self._matrix
        to_codes = np.linalg.inv(self._matrix[:, :3]).astype(np.float32)
        sums = np.empty((2, frame.width), np.float32)
        _add_change(before, after, self._planes(), to_codes, 2 ** bit_depth(frame.format) - 1, sums)
        return frame

    @property
    def _packing(self) -> str:
        stored = self.frame.format
        if is_grey(stored) and not has_alpha(stored):  # FFmpeg's way through RGB is not exact
            return "gray" if bit_depth(stored) <= 8 else "gray16le"
        return "rgba" if bit_depth(stored) <= 8 else "rgba64le"

    @cached_property
    def _rgba(self) -> NDArray:
        pixels = self.frame.to_ndarray(format=self._packing)
        return np.broadcast_to(np.atleast_3d(pixels), (*pixels.shape[:2], 4))

    @cached_property
    def _shown(self) -> NDArray | None:
        """Where it is not fully transparent, if it has alpha."""
        if not has_alpha(self.frame.format):
            return None
        if not self._is_yuv:
            return self._rgba[..., 3] > 0
        return self._codes(self.frame.planes[3])[:, : self.frame.width] > 0

    @cached_property
    def _rgb(self) -> NDArray:
        if self._is_yuv:
            return self._converted(np.arange(self.frame.height), np.arange(self.frame.width))
        return self._rgba[..., :3] * np.uint16(257 if self._rgba.dtype == np.uint8 else 1)

    @cached_property
    def _matrix(self) -> NDArray:
        """From a pixel's three codes and a 1 to its RGB."""
        frame = self.frame
        bits = bit_depth(self.frame.format)
        # Players take untagged video for BT.709 from HD up.
        red, blue = _LUMA.get(int(frame.colorspace), _BT_709 if frame.height >= 720 else _BT_601)
        luma = _luma_weights((red, blue))
        to_yuv = np.array(
            [luma, (np.eye(3)[2] - luma) / (2 - 2 * blue), (np.eye(3)[0] - luma) / (2 - 2 * red)]
        )
        step = 2 ** (bits - 8)
        full = frame.color_range == _FULL_RANGE or "yuvj" in frame.format.name
        spans = np.full(3, 2**bits - 1) if full else step * np.array([219, 224, 224])
        zeros = step * np.array([0 if full else 16, 128, 128])
        matrix = _WHITE * np.linalg.inv(to_yuv) / spans
        return np.column_stack([matrix, -matrix @ zeros])

    def _converted(self, rows: NDArray, columns: NDArray) -> NDArray:
        out = np.empty((len(rows), len(columns), 3), np.uint16)
        places = rows.astype(np.uint32), columns.astype(np.uint32)
        line = np.empty((3, len(columns)), np.float32)
        _to_rgb(
            self._planes(),
            *places,
            self._matrix.astype(np.float32),
            line,
            out.reshape(len(rows), -1),
        )
        return out

    def _codes(self, plane: Any) -> NDArray:
        dtype = np.uint8 if bit_depth(self.frame.format) == 8 else np.uint16
        return np.frombuffer(plane, dtype).reshape(plane.height, -1)

    def _planes(self) -> _Planes:
        planes = [self._codes(plane) for plane in self.frame.planes[:3]]
        match = _PLANAR.fullmatch(self.frame.format.name)
        assert match
        return _Planes(planes[0], planes[1], planes[2], *_SHIFTS[match[1]])


def _luma_weights(of_red_and_blue: tuple[float, float]) -> NDArray:
    red, blue = of_red_and_blue
    return np.array([red, 1 - red - blue, blue])


@inlined
def _rounded(value: float, greatest: float) -> np.int32:
    return np.int32(min(max(value + np.float32(0.5), np.float32(0)), np.float32(greatest)))


@kernel
def _to_rgb(
    planes: _Planes, rows: NDArray, columns: NDArray, matrix: NDArray, line: NDArray, out: NDArray
) -> None:
    luma, blue, red, down, across = planes
    y = line[0]
    u = line[1]
    v = line[2]
    ry, ru, rv, r0 = matrix[0]
    gy, gu, gv, g0 = matrix[1]
    by, bu, bv, b0 = matrix[2]
    for i in range(len(rows)):
        lumas = luma[rows[i]]
        blues = blue[rows[i] >> down]
        reds = red[rows[i] >> down]
        for k in range(len(columns)):
            shared = np.uintp(columns[k] >> across)
            y[k] = lumas[columns[k]]
            u[k] = blues[shared]
            v[k] = reds[shared]
        row = out[i]
        for k in range(len(columns)):
            row[3 * k] = _rounded(ry * y[k] + ru * u[k] + rv * v[k] + r0, _WHITE)
            row[3 * k + 1] = _rounded(gy * y[k] + gu * u[k] + gv * v[k] + g0, _WHITE)
            row[3 * k + 2] = _rounded(by * y[k] + bu * u[k] + bv * v[k] + b0, _WHITE)


@kernel
def _add_change(
    before: NDArray, after: NDArray, planes: _Planes, matrix: NDArray, greatest: int, sums: NDArray
) -> None:
    luma, blue, red, down, across = planes
    height, width = before.shape[:2]
    yr, yg, yb = matrix[0]
    ur, ug, ub = matrix[1]
    vr, vg, vb = matrix[2]
    u = sums[0]
    v = sums[1]
    for band in range(len(blue)):
        sums[:] = 0
        top = band << down
        bottom = min((band + 1) << down, height)
        for i in range(top, bottom):
            old = before[i].reshape(-1)
            new = after[i].reshape(-1)
            lumas = luma[i]
            for k in range(width):
                r = np.float32(new[3 * k]) - np.float32(old[3 * k])
                g = np.float32(new[3 * k + 1]) - np.float32(old[3 * k + 1])
                b = np.float32(new[3 * k + 2]) - np.float32(old[3 * k + 2])
                lumas[k] = _rounded(np.float32(lumas[k]) + yr * r + yg * g + yb * b, greatest)
                u[k] += ur * r + ug * g + ub * b
                v[k] += vr * r + vg * g + vb * b
        blues = blue[band]
        reds = red[band]
        for k in range((width + (1 << across) - 1) >> across):
            left = k << across
            right = min((k + 1) << across, width)
            weight = np.float32(1) / np.float32((bottom - top) * (right - left))
            du = dv = np.float32(0)
            for j in range(np.uintp(left), np.uintp(right)):
                du = du + u[j]
                dv = dv + v[j]
            blues[k] = _rounded(np.float32(blues[k]) + weight * du, greatest)
            reds[k] = _rounded(np.float32(reds[k]) + weight * dv, greatest)
