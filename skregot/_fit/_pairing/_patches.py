"""What pairs say together with their neighbours. A table is one patch, with the number -1."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def patch_means(values: NDArray, patches: NDArray) -> NDArray:
    """Return, for each value, the mean of its patch."""
    return np.bincount(patches + 1, values)[patches + 1] / np.bincount(patches + 1)[patches + 1]


def kept_apart(parts: Sequence[NDArray]) -> NDArray:
    """Join the patch numbers of several sets of pairs."""
    patches, first = [], 0
    for part in parts:
        patches.append(np.where(part < 0, -1, part + first))
        first += part.max(initial=-1) + 1
    return np.concatenate(patches)


def patch_variances(colors: NDArray, patches: NDArray) -> NDArray:
    return patch_means((detail_of(colors, patches) ** 2).sum(axis=1), patches)


def patch_correlations(first: NDArray, second: NDArray, patches: NDArray) -> NDArray:
    """Compare the brightness within each patch. A table has no detail, and gives 0."""
    a, b = (detail_of(colors, patches).sum(axis=1) for colors in (first, second))
    scales = np.sqrt(patch_means(a * a, patches) * patch_means(b * b, patches))
    return np.where(patches < 0, 0, patch_means(a * b, patches) / (scales + 1e-18))


def likeness_of_detail(first: NDArray, second: NDArray, patches: NDArray) -> float:
    """Unrelated pictures may both have a sky on top, but within patches they are not alike.

    A pair counts by the fainter of its two details, so that a few wild ones decide nothing.
    """
    a, b = detail_of(first, patches), detail_of(second, patches)
    fainter, stronger = np.sort(np.linalg.norm([a, b], axis=2), axis=0)
    total = fainter @ fainter
    if total < 1e-12:
        return 1.0
    return float((a * b).sum(axis=1) @ (fainter / (stronger + 1e-12)) / total)


def detail_of(colors: NDArray, patches: NDArray) -> NDArray:
    return np.column_stack([channel - patch_means(channel, patches) for channel in colors.T])
