""".cube LUT files: writing them, and reading Adobe's dialect and Resolve's."""

import codecs
import re
import unicodedata
from array import array
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice, takewhile
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skregot._formats._cube_origin import Origin
from skregot._formats._raster import Destination
from skregot._formats._still import StrPath
from skregot._utils._checks import MAX_LUT_SIZE
from skregot.color._lut import Lut, Table

_TITLE_LIMIT = 200  # readers take lines of up to 250 bytes


def write_cube(path: StrPath, lut: ArrayLike, *, title: str | None = None) -> None:
    """Write a look-up table as a .cube file, atomically.

    Parameters
    ----------
    path : str or path
        An existing file is replaced.
    lut : array-like of shape (size, size, size, 3) or (size, 1)
        As the estimators' ``to_lut`` returns it. The second shape gives a 1-D LUT.
    title : str, default=None
        The file's stem if None. It is reduced to one line of plain ASCII.
    """
    write_table(Destination(Path(path), None), np.asarray(lut, dtype=float), title)


def write_table(
    to: Destination,
    table: NDArray,
    title: str | None,
    domain: tuple[float, float] = (0.0, 1.0),
    origin: Origin | None = None,
) -> None:
    """Write a table (size, size, size, 3) or (size, 1), whose inputs span `domain`, as a .cube."""
    size = len(table) if table.ndim else 0
    if size < 2 or table.shape not in ((size, size, size, 3), (size, 1)):
        raise ValueError(
            f"lut must have the shape (size, size, size, 3) or (size, 1); got {table.shape}. "
            "A normaliser's to_lut returns a list: write each of its tables."
        )
    if not np.isfinite(table).all():
        raise ValueError("lut contains NaN or infinity, which a .cube file cannot hold.")
    grey = table.ndim == 2
    # In the file, red varies fastest.
    rows = table.repeat(3, axis=1) if grey else table.transpose(2, 1, 0, 3).reshape(-1, 3)
    with to.opened() as file:
        file.write(f'TITLE "{_plain(to.path.stem if title is None else title)}"\n'.encode())
        file.writelines(f"{line}\n".encode() for line in (origin.comments() if origin else ()))
        file.write(f"LUT_{1 if grey else 3}D_SIZE {size}\n".encode())
        if domain != (0, 1):
            for word, end in zip(("MIN", "MAX"), domain, strict=True):
                file.write(f"DOMAIN_{word} {end:.9g} {end:.9g} {end:.9g}\n".encode())
        for block in np.array_split(rows, len(rows) // 2**16 + 1):
            file.write(b"%.6f %.6f %.6f\n" * len(block) % tuple(block.ravel().tolist()))


def _plain(title: str) -> str:
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", title) if not unicodedata.combining(c)
    )
    # Some readers look for keywords anywhere in a line, and those all have an underscore.
    return re.sub(r"[^A-Za-z0-9.,()+-]+", " ", letters).strip()[:_TITLE_LIMIT] or "skregot"


_SIZES = {"LUT_1D_SIZE": 65536, "LUT_3D_SIZE": MAX_LUT_SIZE}  # the largest, by Adobe's rules
_N_VALUES = dict.fromkeys(_SIZES, 1) | {
    "DOMAIN_MIN": 3,
    "DOMAIN_MAX": 3,
    "LUT_1D_INPUT_RANGE": 2,
    "LUT_3D_INPUT_RANGE": 2,
    "LUT_IN_VIDEO_RANGE": 0,
    "LUT_OUT_VIDEO_RANGE": 0,
}
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
# Both are well within what single precision can work with.
_LARGEST = 1e15
_NARROWEST = 1e-9
_LONGEST_LINE = 2**14
_MOST_COMMENTS = 2**16
_LINES_AT_ONCE = 512
_VIDEO_BLACK = 64 / 1023
_VIDEO_SPAN = 876 / 1023


def read_cube(path: Path) -> Lut:
    """Read a .cube file, or raise a ValueError that names the line at fault."""
    parser = _CubeParser()
    number = 0
    try:
        for block in _blocks_of_lines(path):
            if parser.take_plain_rows(block):
                number += len(block)
                continue
            for line in block:
                number += 1
                parser.take(line)
        return parser.finish()
    except ValueError as error:
        raise ValueError(f"{path}, line {max(number, 1)}: {error}") from None


def read_origin(path: Path) -> Origin | None:
    """Return what the comments above a .cube file's size record of its origin, if anything."""
    lines = chain.from_iterable(_blocks_of_lines(path))
    try:
        return Origin.of_comments(takewhile(lambda line: not line.startswith("LUT_"), lines))
    except ValueError:
        raise ValueError(f"{path}: Its comments from skregot are damaged. Remove them.") from None


def _blocks_of_lines(path: Path) -> Iterator[list[str]]:
    """Titles and comments come in any code page, but all that matters is ASCII."""
    with path.open("rb") as file:
        is_wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    with path.open(encoding="utf-16" if is_wide else "utf-8-sig", errors="replace") as text:
        lines = iter(partial(text.readline, _LONGEST_LINE), "")
        while block := list(islice(lines, _LINES_AT_ONCE)):
            yield block


class _CubeParser:
    def __init__(self) -> None:
        self._header: dict[str, list[float]] = {}
        self._values = array("f")  # it grows with the rows that are there, not those announced
        self._n_wanted = 0
        self._n_comments = 0

    def take(self, line: str) -> None:
        if len(line) == _LONGEST_LINE or "\0" in line:
            raise ValueError("This is not the text of a .cube file. Give the LUT first.")
        words = line.partition("#")[0].split()
        if not words or words[0].upper().partition('"')[0] == "TITLE":
            # Some files have a blank line after every row.
            self._n_comments += 1
            if self._n_comments > _MOST_COMMENTS + len(self._values):
                raise ValueError("It has too many comments and blank lines to be a LUT.")
        elif words[0][0].isalpha() and words[0].lower() not in ("nan", "inf"):
            self._take_keyword(words[0].upper(), words[1:])
        else:
            self._take_row(words)

    def take_plain_rows(self, lines: list[str]) -> bool:
        """Take lines at once if they are all valid rows or blank. Otherwise take none of them."""
        if not self._values or max(map(len, lines)) == _LONGEST_LINE:
            return False
        filled = list(filter(str.strip, lines))
        n_comments = self._n_comments + len(lines) - len(filled)
        is_too_long = len(self._values) // 3 + len(filled) > self._n_wanted
        if not filled or is_too_long or n_comments > _MOST_COMMENTS + len(self._values):
            return False
        try:
            rows = np.loadtxt(filled, comments=None, ndmin=2)
        except ValueError:
            return False
        if rows.shape[1] != 3 or not (np.abs(rows) <= _LARGEST).all():
            return False
        self._values.frombytes(rows.astype(np.float32).tobytes())
        self._n_comments = n_comments
        return True

    def finish(self) -> Lut:
        if not self._n_wanted:
            raise ValueError(
                "It ends with no LUT_1D_SIZE or LUT_3D_SIZE, so it is not a .cube file."
            )
        if len(self._values) < 3 * self._n_wanted:
            raise ValueError(
                f"It ends after {len(self._values) // 3} of its {self._n_wanted} rows. Export or "
                "download it again."
            )
        rows = np.frombuffer(self._values, np.float32).reshape(-1, 3)
        length, side = self._sizes()
        tables = []
        if length:
            tables.append(Table(rows[:length], *self._domain("1D")))
        if side:  # in the file, red varies fastest
            cube = rows[length:].reshape(side, side, side, 3).transpose(2, 1, 0, 3)
            tables.append(Table(cube, *self._domain("3D")))
        # Pictures run from black to white, so a table for video's levels is stretched to that.
        if "LUT_IN_VIDEO_RANGE" in self._header:
            values, low, high = tables[0]
            tables[0] = Table(values, _from_video(low), _from_video(high))
        if "LUT_OUT_VIDEO_RANGE" in self._header:
            tables[-1] = tables[-1]._replace(values=_from_video(tables[-1].values))
        return Lut(tables[0] if length else None, tables[-1] if side else None)

    def _take_keyword(self, keyword: str, words: list[str]) -> None:
        if keyword not in _N_VALUES:
            raise ValueError(
                f"{_quoted(keyword)} is not a keyword of .cube files. If the line is a comment, "
                "start it with #."
            )
        if self._values:
            raise ValueError(f"{keyword} comes after rows of the table. Move it above them.")
        numbers = _numbers(words, _N_VALUES[keyword], keyword)
        if self._header.setdefault(keyword, numbers) != numbers:
            raise ValueError(f"{keyword} was given before, with another value. Keep one.")
        if keyword in _SIZES:
            if not (numbers[0].is_integer() and 2 <= numbers[0] <= _SIZES[keyword]):
                raise ValueError(
                    f"{keyword} must be a whole number from 2 to {_SIZES[keyword]}, and is "
                    f"{numbers[0]:g}. Export the LUT at such a size."
                )
            length, side = self._sizes()
            self._n_wanted = length + side**3
        elif keyword.endswith("INPUT_RANGE"):
            _check_domain(*np.array(numbers))
        elif {"DOMAIN_MIN", "DOMAIN_MAX"} <= self._header.keys():
            _check_domain(
                np.array(self._header["DOMAIN_MIN"]), np.array(self._header["DOMAIN_MAX"])
            )

    def _take_row(self, words: list[str]) -> None:
        if not self._values:
            if not self._n_wanted:
                raise ValueError("A row comes before LUT_1D_SIZE or LUT_3D_SIZE. State one above.")
            _check_domain(*self._domain("1D" if "LUT_1D_SIZE" in self._header else "3D"))
        if len(self._values) == 3 * self._n_wanted:
            raise ValueError(f"There are more rows than the {self._n_wanted} that its size gives.")
        self._values.extend(_numbers(words, 3, "A row"))

    def _sizes(self) -> list[int]:
        return [int(self._header.get(keyword, [0])[0]) for keyword in _SIZES]

    def _domain(self, kind: str) -> tuple[NDArray, NDArray]:
        """Adobe's domain is that of the file's input, and so not of a cube that follows curves."""
        header = self._header
        if ends := header.get(f"LUT_{kind}_INPUT_RANGE"):
            return np.full(3, ends[0]), np.full(3, ends[1])
        if kind == "3D" and "LUT_1D_SIZE" in header:
            return np.zeros(3), np.ones(3)
        return np.array(header.get("DOMAIN_MIN", [0.0] * 3)), np.array(
            header.get("DOMAIN_MAX", [1.0] * 3)
        )


def _numbers(words: list[str], count: int, what: str) -> list[float]:
    numbers = []
    for word in words:
        if not _NUMBER.fullmatch(word):
            advice = " Use points for decimals, and spaces between numbers." if "," in word else ""
            raise ValueError(f"{_quoted(word)} is not a number.{advice}")
        numbers.append(number := float(word))
        if abs(number) > _LARGEST:
            raise ValueError(f"{_quoted(word)} is too large for a colour.")
    if len(numbers) != count:
        raise ValueError(f"{what} needs {count} numbers, and has {len(numbers)}.")
    return numbers


def _check_domain(low: NDArray, high: NDArray) -> None:
    if (high - low < _NARROWEST).any():
        raise ValueError("The top of its domain must be above the bottom, in every channel.")


def _from_video(values: NDArray) -> NDArray:
    return (values - _VIDEO_BLACK) / _VIDEO_SPAN


def _quoted(word: str) -> str:
    return ascii(word[:30])
