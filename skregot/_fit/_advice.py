"""What to tell users whose input will not give what they probably want."""

import numpy as np

from skregot.color._global import moments
from skregot.color._palette import Palette
from skregot.color._scale import Scale

NO_REGRAIN_IN_LUT = (
    "A LUT cannot hold regrain, which depends on a pixel's neighbours, so it has the map alone."
)
NO_REGRAIN_IN_TABLE = (
    "regrain is not applied to a table of pixels, which has no neighbours. Transform the image, "
    "of shape (height, width, channels), instead."
)


def on_flat_reference(source: Palette, reference: Palette) -> list[str]:
    if not _is_flat(reference) or not len(source.colors) or _is_flat(source):
        return []
    return [
        "The reference is one flat colour, so the result will be flat too. Use a photograph or, "
        "to tint, set lightness to 0 or strength below 1."
    ]


def on_range(scale: Scale, name: str, parameter: str = "data_range") -> list[str]:
    if not scale.looks_signed:
        return []
    flag = "--" + parameter.replace("_", "-")
    return [
        f"{name} seems to run from -1 to 1, but is read as 0 to 1. Give {parameter}=(-1, 1), or "
        f"{flag} -1 1 at the shell."
    ]


def _is_flat(palette: Palette) -> bool:
    own = moments(palette)
    return bool(own.spread <= 0.01 * np.linalg.norm(own.mean))
