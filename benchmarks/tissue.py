"""Generated tissue, with as much of each part as is asked for."""

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.photos import levels

# Optical densities in red, green and blue.
HAEMATOXYLIN, EOSIN, BROWN = np.array([[1.1, 1.25, 0.5], [0.15, 1.1, 0.4], [0.55, 0.95, 1.4]])
GLASS = 244


def field(rng, side, width):
    values = gaussian_filter(rng.normal(size=(side, side)), width, mode="wrap")
    return (values - values.mean()) / values.std()


def blobs(rng, side, width, fraction):
    values = field(rng, side, width)
    inside = values > np.quantile(values, 1 - fraction) if fraction < 1 else np.ones_like(values)
    return gaussian_filter(inside.astype(float), 0.7)


def tissue(seed, nuclei=0.2, glass=0.2, eosin=1.0, brown=0.0, side=128, stain_vectors=None):
    """`nuclei` and `glass` are fractions of the area, and `brown` is a fraction of the nuclei."""
    rng = np.random.default_rng(seed)
    section = 1 - blobs(rng, side, 10, glass)
    nucleus = section * blobs(rng, side, 2.5, nuclei)
    amounts = [
        nucleus * (1.1 + 0.22 * field(rng, side, 1.5)),
        eosin * section * (1 - 0.5 * nucleus) * (0.8 + 0.25 * field(rng, side, 2)),
        nucleus * blobs(rng, side, 8, brown) * (1 + 0.15 * field(rng, side, 1.5)),
    ]
    density = np.dstack(amounts).clip(0) @ (
        [HAEMATOXYLIN, EOSIN, BROWN] if stain_vectors is None else stain_vectors
    )
    return levels((GLASS * np.exp(-density) + rng.normal(0, 2, density.shape)) / 255)


def restained(tile, seed, depth=None):
    """Other amounts and hues of stain, under another lamp."""
    rng, d = np.random.default_rng(seed), tile.shape[-1]
    mixing = np.eye(d) + rng.normal(0, 0.1 / d**0.5, (d, d))
    mixing *= rng.uniform(0.85, 1.2, d) * (depth or rng.choice([0.7, 1.25]))
    return levels(np.exp(np.log(tile.clip(1) / 255) @ mixing) * rng.uniform(0.92, 1, d))


def psnr(result, truth):
    return 10 * np.log10(255**2 / np.mean((result - truth.astype(float)) ** 2))
