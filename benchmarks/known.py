"""Pairs whose right answer is known, and how near skregot and its peers come to it."""

from io import BytesIO

import numpy as np
from PIL import Image

from benchmarks.measure import header, row
from benchmarks.methods import METHODS
from benchmarks.photos import NAMES, levels, photo
from benchmarks.tissue import psnr as psnr_of


def _in_light(picture, gains):
    """Scale the light itself, as exposure and white balance do."""
    return levels(((picture / 255) ** 2.2 * gains) ** (1 / 2.2))


def exposure(truth):
    return _in_light(truth, 2**-5), truth, truth


def white_balance(truth):
    mixing = np.array([[0.85, 0.1, 0.0], [0.12, 0.62, 0.08], [0.03, 0.06, 0.35]])
    return levels(((truth / 255) ** 2.2 @ mixing) ** (1 / 2.2)), truth, truth


def tone_curve(truth):
    unit = (truth / 255) ** (1.5, 1.3, 1.15)
    faded = unit + 0.25 * (unit.mean(axis=2, keepdims=True) - unit)
    return levels(0.05 + 0.85 * faded + 0.07 * np.sin(2 * np.pi * faded)), truth, truth


def pan(truth):
    """The reference shares four fifths of the source's view."""
    step = truth.shape[1] // 6
    return tone_curve(truth)[0][:, :-step], truth[:, step:], truth[:, :-step]


def poor_jpeg(truth):
    grain = np.random.default_rng(1).normal(0, 0.01, truth.shape)
    dim = levels(_in_light(truth, 0.12) / 255 + 0.03 + grain)
    Image.fromarray(dim).save(file := BytesIO(), "JPEG", quality=75)
    return np.asarray(Image.open(file)), truth, truth


# Each returns a source, a reference and the right result.
CHANGES = {
    "exposure": exposure,
    "white balance": white_balance,
    "tone curve": tone_curve,
    "pan": pan,
    "poor JPEG": poor_jpeg,
}
PEERS = "color-matcher mkl", "color-matcher hm-mkl-hm", "match_histograms"


def psnr(method, change, pictures):
    """Return the mean peak signal-to-noise ratio against the right results, in dB."""
    cases = map(change, pictures)
    return float(np.mean([psnr_of(method(*pair), truth) for *pair, truth in cases]))


def main():
    pictures = [photo(name) for name in NAMES]
    header("PSNR, dB", *CHANGES)
    for name, method in METHODS.items():
        if not name.startswith("POT"):
            row(name, *(f"{psnr(method, change, pictures):.1f}" for change in CHANGES.values()))


if __name__ == "__main__":
    main()
