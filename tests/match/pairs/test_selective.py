"""Learning an edit of one hue from a before and an after."""

import numpy as np
import pytest
from skimage import color, data

from skregot import RegularizedOTColorTransfer
from tests.pictures import photo
from tests.sweeps import sweep


def turned(picture, hue, by):
    hsv = color.rgb2hsv(picture)
    distance = (hsv[..., 0] - hue + 0.5) % 1 - 0.5
    hsv[..., 0] = (hsv[..., 0] + by * np.exp(-((distance / 0.09) ** 2))) % 1
    return (255 * color.hsv2rgb(hsv)).round().astype(np.uint8)


def identity_hald():
    levels = np.indices((64, 64, 64))[::-1] * (255 / 63)
    return np.moveaxis(levels, 0, -1).reshape(512, 512, 3).round().astype(np.uint8)


EDITS = [
    (data.astronaut, 0.68, -0.1, "pixels"),
    (identity_hald, 0.33, -0.1, "pixels"),
    (identity_hald, 0.33, -0.1, "auto"),
    (data.rocket, 0.1, 0.12, "auto"),
]


@pytest.mark.parametrize(("picture", "hue", "by", "match"), sweep(EDITS))
def test_an_edit_of_one_hue_is_learnt_within_three_levels(picture, hue, by, match):
    before = picture()
    after = turned(before, hue, by)
    model = RegularizedOTColorTransfer(after, match=match).fit(before)
    errors = np.abs(1.0 * after - model.transform(before)).max(axis=2)
    is_edited = np.abs(1.0 * after - before).max(axis=2) > 20
    assert errors[is_edited].mean() < 3
    assert errors[~is_edited].mean() < 1
    assert len(model.source_palette_) <= 400
    assert model.converged_


@pytest.mark.slow
@pytest.mark.parametrize("softness", [1, 12])
def test_a_thing_that_only_the_source_shows_is_not_taken_for_an_edit(softness):
    scene = photo("coffee").astype(float)
    scene[:60] = np.linspace((70, 110, 190), (90, 130, 200), 60)[:, None]
    rows, columns = np.indices(scene.shape[:2])
    cover = ((24 - np.hypot(rows - 30, (columns - 80) / 2)) / softness).clip(0, 1)[..., None]
    clouded = scene + cover * ((235, 200, 235) - scene)
    source, reference = (0.8 * clouded).astype(np.uint8), scene.astype(np.uint8)
    result = RegularizedOTColorTransfer(reference, match="pixels").fit_transform(source)
    assert np.abs(result - clouded)[cover[..., 0] == 1].mean() < 25  # and not the sky's 90
