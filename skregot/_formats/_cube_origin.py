"""What a .cube file from skregot records in its comments: the values that it was fitted to.

    # skregot input: H.273 9 16
    # skregot output: sRGB
    # skregot range: video 0.0 65535.0

A colour space is sRGB, the codes of its primaries and its transfer, or "ICC" and a profile in
Base64, which continues on further lines. The range is that of a kind of dtype.
"""

import math
import re
import textwrap
from base64 import b64decode, b64encode
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from skregot._formats._profiles import space_of_codes
from skregot._formats._still import ColorSpace
from skregot.color._icc import is_usable
from skregot.color._value_stats import Range

_COMMENT = re.compile(r"# skregot (input|output|range): (.*)")
_WIDTH = 200  # readers take lines of up to 250 bytes


class Origin(NamedTuple):
    """The colour spaces of a table's input and output, and the values that are its 0 and 1."""

    input: ColorSpace
    output: ColorSpace
    kind: str
    bounds: Range

    def comments(self) -> Iterator[str]:
        texts = {
            "input": _text_of(self.input),
            "output": _text_of(self.output),
            "range": " ".join(map(str, (self.kind, *self.bounds))),
        }
        for name, text in texts.items():
            yield from (f"# skregot {name}: {line}" for line in textwrap.wrap(text, _WIDTH))

    @classmethod
    def of_comments(cls, lines: Iterable[str]) -> "Origin | None":
        """Return what the comments record, or None. Raise ValueError if that is damaged."""
        words: dict[str, list[str]] = defaultdict(list)
        for found in filter(None, map(_COMMENT.match, lines)):
            words[found[1]] += found[2].split()
        if not words:
            return None
        kind, low, high = words["range"]
        if not -math.inf < float(low) < float(high) < math.inf:
            raise ValueError
        spaces = _space_of(words["input"]), _space_of(words["output"])
        return cls(*spaces, kind, (float(low), float(high)))


def _text_of(space: ColorSpace) -> str:
    if space.cicp:
        return "H.273 {} {}".format(*space.cicp)
    return f"ICC {b64encode(space.icc).decode()}" if space.icc else "sRGB"


def _space_of(words: list[str]) -> ColorSpace:
    match words:
        case ["sRGB"]:
            return ColorSpace()
        case ["H.273", primaries, transfer]:
            return space_of_codes((int(primaries), int(transfer)))
        case ["ICC", *lines] if is_usable(icc := b64decode("".join(lines)), 1):
            return ColorSpace(icc)
    raise ValueError
