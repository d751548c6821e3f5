"""``skregot demo``: a faded shot takes the colours of another shot of the same scene."""

from importlib.util import find_spec
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from skregot.io import imread, imwrite, transfer_files

_CAPTION = 40
_GAP = 8


def demo(output: str | None = None, force: bool = False) -> Path:
    """Recolour one of scikit-learn's sample photographs, and return the comparison's path."""
    names = (Path(f"skregot-demo{f'-{k}' if k > 1 else ''}.jpg") for k in count(1))
    sheet = Path(output) if output else next(name for name in names if force or not name.exists())
    if sheet.is_dir() or not sheet.suffix:
        sheet /= "skregot-demo.jpg"
    if sheet.exists() and not force:
        raise FileExistsError(f"{sheet} exists. Use --force to overwrite.")
    sheet.parent.mkdir(parents=True, exist_ok=True)
    source, reference = two_shots()
    with TemporaryDirectory() as scratch:
        paths = [Path(scratch, f"{name}.bmp") for name in ("source", "reference", "result")]
        imwrite(paths[0], source)
        imwrite(paths[1], reference)
        (result,) = transfer_files(paths[0], paths[1], paths[2], match="palette")  # with no hint
        if result.error:
            raise OSError("The demo's picture could not be recoloured.")
        panels = {
            "Source: dark and faded": source,
            "Reference: the same scene": reference,
            "Histogram matching": _match_histograms(source, reference),
            "skregot": imread(paths[2]),
        }
    imwrite(sheet, captioned(panels), quality=90)
    return sheet.resolve()


def sample_photo(name: str) -> NDArray:
    """Read scikit-learn's sample photograph "china" or "flower"."""
    package = find_spec("sklearn")  # found, not imported, which would take a second
    assert package and package.origin
    return imread(Path(package.origin).parent / "datasets" / "images" / f"{name}.jpg")


def two_shots() -> tuple[NDArray, NDArray]:
    """Return a view of a photograph as a poor camera would see it, and a view from beside it."""
    photo = sample_photo("china")
    unit = photo[:, :-40] / 255
    faded = unit + 0.7 * (unit.mean(axis=2, keepdims=True) - unit)
    poor = 0.04 + (0.42, 0.5, 0.56) * faded ** (1.5, 1.3, 1.2)
    return np.rint(255 * poor).astype(np.uint8), photo[:, 40:]


def captioned(panels: dict[str, NDArray]) -> NDArray:
    """Lay out pictures of one size in two columns, each under its title."""
    height, width, _ = next(iter(panels.values())).shape
    size = 2 * width + _GAP, (len(panels) + 1) // 2 * (height + _CAPTION)
    sheet = Image.new("RGB", size, "white")
    pen = ImageDraw.Draw(sheet)
    font = ImageFont.load_default(24)
    for index, (title, picture) in enumerate(panels.items()):
        left = index % 2 * (width + _GAP)
        top = index // 2 * (height + _CAPTION)
        pen.text((left + 4, top + 6), title, "black", font)
        sheet.paste(Image.fromarray(picture), (left, top + _CAPTION))
    return np.asarray(sheet)


def _match_histograms(source: NDArray, reference: NDArray) -> NDArray:
    """The usual method, to compare with: each channel takes the reference's histogram."""
    out = np.empty_like(source)
    for c in range(3):
        cumulative = np.cumsum(np.bincount(source[..., c].ravel())) / source[..., c].size
        out[..., c] = np.quantile(reference[..., c], cumulative)[source[..., c]]
    return out
