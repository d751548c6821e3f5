"""``skregot demo``."""

from importlib.util import find_spec
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from skregot.io import transfer_files


def demo(output: str | None = None, force: bool = False) -> Path:
    """Recolour one of scikit-learn's sample photographs, and return the comparison's path."""
    package = find_spec("sklearn")  # found, not imported, which would take a second
    assert package and package.origin
    samples = Path(package.origin).parent / "datasets" / "images"
    names = (Path(f"skregot-demo{f'-{k}' if k > 1 else ''}.jpg") for k in count(1))
    sheet = Path(output) if output else next(name for name in names if force or not name.exists())
    if sheet.is_dir() or not sheet.suffix:
        sheet /= "skregot-demo.jpg"
    with TemporaryDirectory() as scratch:
        source, reference = samples / "china.jpg", samples / "flower.jpg"
        (result,) = transfer_files(
            source, reference, Path(scratch, "result.jpg"), preview=sheet, force=force
        )
    if result.error:
        raise OSError(f"The demo could not be written to {sheet}.")
    return sheet.resolve()
