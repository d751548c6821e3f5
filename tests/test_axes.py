"""An array whose axes are in doubt is refused, with the cure."""

import re

import numpy as np
import pytest

from skregot import ColorQuantizer, OTBarycenterNormalizer, RegularizedOTColorTransfer
from tests.pictures import clouds, photo

GREY = photo("camera", 64)
FIRST = np.moveaxis(photo("astronaut", 32), 2, 0)
DOUBTFUL = {
    "grey": (GREY, None),
    "channels first": (FIRST, 0),
    "a batch with channels first": (np.stack([FIRST, FIRST // 2]), 1),
    "a volume": (np.dstack([np.roll(GREY, k) for k in range(20)]), None),
    "a stack of grey": (np.stack([GREY[::2, ::2] // (1 + k % 2) for k in range(32)]), None),
}


@pytest.mark.parametrize("name", DOUBTFUL)
@pytest.mark.parametrize(
    "kind", [RegularizedOTColorTransfer, OTBarycenterNormalizer, ColorQuantizer]
)
def test_both_readings_are_named_and_work(kind, name):
    X, meant = DOUBTFUL[name]
    with pytest.raises(ValueError, match="in doubt") as refusal:
        kind(n_colors=9).fit(X, X)
    assert re.findall(r"channel_axis=(\w+)", str(refusal.value)) == [str(meant), str(X.ndim - 1)]
    for axis in meant, X.ndim - 1:
        assert kind(n_colors=9, channel_axis=axis).fit_transform(X, X).shape == X.shape


def test_spectra_and_many_stains_are_channels():
    rng = np.random.default_rng(0)
    spectra = np.exp(-((np.linspace(0, 1, 30) - np.array([[0.1], [0.5], [0.9]])) ** 2) / 0.1)
    scene = photo("coffee", 64) @ spectra
    stains = np.dstack([clouds(seed, (48, 64, 1)) for seed in range(20)])
    for X in scene, scene + rng.normal(0, 8, scene.shape), stains, rng.random((20, 24, 16)):
        assert ColorQuantizer(9).fit(X).n_features_in_ == X.shape[2]
