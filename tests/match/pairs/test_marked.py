"""A colour chart that masks mark in two scenes."""

import pickle
import warnings

import numpy as np
import pytest

from skregot import OTBarycenterNormalizer
from skregot import RegularizedOTColorTransfer as Transfer
from tests.pictures import difference, levels, photo
from tests.shots import chart, with_chart
from tests.sweeps import sweep

HERE = (30, 190), (138, 190), (138, 262), (30, 262)
PLACES = {
    "moved": ((260, 20), (368, 20), (368, 92), (260, 92)),
    "nudged": ((48, 190), (156, 190), (156, 262), (48, 262)),
    "upside down and smaller": ((300, 160), (230, 165), (226, 118), (297, 112)),
    "on its side, in perspective": ((330, 40), (340, 190), (240, 175), (245, 55)),
}


def cast(picture):
    return levels(picture / 255 * (0.97, 0.85, 0.67))


TRUTH, OUTSIDE = with_chart("coffee", HERE)
SOURCE = np.ma.array(cast(TRUTH), mask=OUTSIDE)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("scene", "slack"), sweep([("coffee", 0), ("rocket", 0), ("rocket", 0.15)])
)
def test_the_chart_is_found_and_corrects_the_whole_scene(place, scene, slack):
    picture, outside = with_chart(scene, PLACES[place], slack)
    model = Transfer(np.ma.array(picture, mask=outside), match="overlap").fit(SOURCE)
    assert difference(model.transform(SOURCE.data), TRUTH).mean() < 2.5


def test_auto_and_the_normaliser_find_it_too():
    picture, outside = with_chart("rocket", PLACES["moved"])
    reference = np.ma.array(picture, mask=outside)
    assert Transfer(reference, match="auto").fit(SOURCE).match_ == "overlap"
    model = OTBarycenterNormalizer(match="overlap", weights=(1, 0)).fit([reference, SOURCE])
    stored = pickle.dumps(model)
    assert b"_marked" not in stored
    for source, truth in ((SOURCE, TRUTH), (SOURCE[::-1, ::-1], TRUTH[::-1, ::-1])):
        (result,) = pickle.loads(stored).transform([source])
        assert np.ma.mean(abs(result - 1.0 * truth)) < 2


@pytest.mark.parametrize("name", sweep(["china", "chelsea", "flower"]))
def test_masks_on_different_things_find_nothing(name):
    other = photo(name, 400)[:250, :350]
    for reference in (other, np.ma.array(other, mask=OUTSIDE[50:, :350])):
        with pytest.raises(ValueError, match="shares nothing"):
            Transfer(reference, match="overlap").fit(SOURCE)


@pytest.mark.parametrize("place", ["bare", "nudged", "moved"])
def test_masked_pixels_that_are_out_of_line_warn(place):
    reference = chart() if place == "bare" else with_chart("coffee", np.add(PLACES[place], 7))[0]
    with pytest.warns(UserWarning, match="do not seem to show the same things"):
        Transfer(reference, match="pixels").fit(SOURCE)


def test_masked_pixels_in_line_do_not_warn_even_for_a_negative():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        Transfer(TRUTH, match="pixels").fit(SOURCE)
        Transfer(255 - TRUTH, match="pixels").fit(SOURCE)
    assert not said
