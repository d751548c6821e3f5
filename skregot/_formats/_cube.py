"""`write_cube`."""

import re
import unicodedata
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skregot._formats._photo import StrPath
from skregot._utils._atomic import atomic_write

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
    write_table(Path(path), np.asarray(lut, dtype=float), title)


def write_table(
    path: Path,
    table: NDArray,
    title: str | None,
    domain: tuple[float, float] = (0.0, 1.0),
    overwrite: bool = True,
) -> None:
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
    with atomic_write(path, overwrite) as file:
        file.write(f'TITLE "{_plain(path.stem if title is None else title)}"\n'.encode())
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
