"""What a job copies as it is: a file that it does not change, and the sidecars that place a map."""

import re
import shutil
from pathlib import Path

from skregot._utils._atomic import atomic_write
from skregot._utils._messages import listed

_STATISTICS = re.compile(rb'<MDI key="STATISTICS_.*?</MDI>|<Histograms>.*?</Histograms>', re.DOTALL)


def copy_file(source: Path, output: Path, overwrite: bool) -> None:
    """Copy a file atomically."""
    with source.open("rb") as original, atomic_write(output, overwrite, [source]) as file:
        shutil.copyfileobj(original, file)


def copy_sidecars(source: Path, output: Path, overwrite: bool, is_turned: bool) -> list[str]:
    """Copy a picture's world file and GDAL's sidecars, and return a note on any that could not be.

    They do not hold for a picture that `is_turned` upright.
    """
    left = []
    for sidecar, copy in zip(_sidecars_of(source), _sidecars_of(output), strict=True):
        if not sidecar.is_file() or (copy.exists() and copy.samefile(sidecar)):
            continue
        if is_turned or (copy.exists() and not overwrite):
            left.append(sidecar.name)
            continue
        with atomic_write(copy, overwrite, [sidecar]) as file:
            file.write(_STATISTICS.sub(b"", sidecar.read_bytes()))  # which are of the old pixels
    cause = "the picture was turned upright" if is_turned else "that name is taken. Use --force"
    return [f"{listed(left)} could not be copied, since {cause}."] if left else []


def _sidecars_of(path: Path) -> list[Path]:
    suffix = path.suffix or ".wld"
    ends = [suffix[:2] + suffix[-1] + "w", suffix + "w", ".wld", ".prj"]
    in_case = (end.upper() if suffix.isupper() else end for end in ends)
    return [*map(path.with_suffix, in_case), Path(f"{path}.aux.xml"), Path(f"{path}.msk")]
