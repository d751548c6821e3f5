"""Measures of a recoloured picture. Lower is better."""

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.metrics import structural_similarity

from skregot.metrics import palette_distance

TITLES = "palette distance", "grain gain", "structure lost"


def rate(source, reference, result):
    lost = 1 - structural_similarity(source, result, channel_axis=2)
    return palette_distance(result, reference), grain_gain(source, result), lost


def grain_gain(source, result):
    """The growth of fine detail in the third of the source that has least of it."""
    before, after = _fine_energy(source), _fine_energy(result)
    nearby = gaussian_filter(before, 4)
    calm = nearby <= np.quantile(nearby, 1 / 3)
    return np.sqrt(after[calm].sum() / before[calm].sum())


def _fine_energy(picture):
    values = picture.astype(float)
    return ((values - gaussian_filter(values, (1.5, 1.5, 0))) ** 2).sum(axis=2)
