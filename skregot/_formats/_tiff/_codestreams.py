"""What the header of a JPEG 2000 or JPEG XL tile says of how it was compressed."""

from typing import NamedTuple

_SIZE, _CODING, _FIRST_TILE = b"\xff\x51", b"\xff\x52", b"\xff\x90"
_XL_START = b"\xff\x0a"
# JPEG XL picks one of four ways to store a number: what to add, and how many bits follow.
_XL_SIDE = (1, 9), (1, 13), (1, 18), (1, 30)
_XL_BITS = (8, 0), (10, 0), (12, 0), (1, 6)
_XL_EXTRA_CHANNELS = (0, 0), (1, 0), (2, 4), (1, 12)


class Jpeg2000(NamedTuple):
    is_subsampled: bool = False
    mixes_colors: bool = False  # by a transform of its own, which the decoder undoes
    is_lossy: bool = False


def read_jpeg_2000(data: bytes) -> Jpeg2000:
    markers, at = {}, data.find(b"\xff\x4f" + _SIZE) + 2
    while 1 < at < len(data) and data[at : at + 2] != _FIRST_TILE:
        end = at + 2 + int.from_bytes(data[at + 2 : at + 4])
        markers[data[at : at + 2]], at = data[at + 4 : end], end
    components, coding = markers.get(_SIZE, b"")[36:], markers.get(_CODING, b"")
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

    def number(self, ways: tuple[tuple[int, int], ...]) -> int:
        offset, count = ways[self.read(2)]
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
        shift, name_length, _is_premultiplied = self.read(2), self.read(2), self.read(1)
        return kind == shift == name_length == 0
