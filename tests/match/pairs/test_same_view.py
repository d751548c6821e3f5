"""The quick tests of whether two pictures show the same view."""

from itertools import combinations

import numpy as np
import pytest
from scipy.ndimage import affine_transform

from skregot._match.pairs._same_view import in_register, point_grid, share_a_view, small_view
from tests.match.pairs.sources import image_of
from tests.pictures import faded, pasted, photo, resized

SCENE = photo("china", 400)
NAMES = "china", "flower", "coffee", "chelsea", "rocket", "astronaut"


def are_in_register(*pictures):
    return in_register(*(point_grid(image_of(picture)) for picture in pictures))


def do_share(*pictures):
    return share_a_view(*(small_view(image_of(picture)) for picture in pictures))


@pytest.mark.parametrize(
    "other", [SCENE, pasted(SCENE, photo("flower", 100), 20, 30), SCENE[..., :1]]
)
def test_a_recoloured_copy_is_in_register(other):
    assert are_in_register(faded(SCENE), other)


def test_an_enlarged_copy_is_in_register():
    small = photo("coffee", 200)
    assert are_in_register(faded(small), resized(small, 600, 399))


@pytest.mark.parametrize("name", NAMES)
def test_a_shift_of_one_pixel_or_a_slight_zoom_is_out_of_register(name):
    picture = resized(photo(name), 600, 400)
    assert not are_in_register(picture[:, 1:], picture[:, :-1])
    zoomed = affine_transform(picture, np.diag([0.99, 0.99, 1]), (2, 3, 0), order=1)
    assert not are_in_register(picture, zoomed)


def test_plain_pictures_share_nothing():
    plain = np.full((100, 100, 3), 90, np.uint8)
    for test in (are_in_register, do_share):
        assert not test(plain, plain)
        assert not test(SCENE, plain)
        assert not test(SCENE[:1, :1], SCENE[:3])


@pytest.mark.parametrize(
    "other", [SCENE[:, 120:], SCENE[60:200, 90:330], resized(SCENE[:, :280], 560, 534)]
)
def test_a_pan_a_crop_and_a_resized_copy_share_a_view(other):
    assert do_share(faded(SCENE[:, :280]), other)


@pytest.mark.parametrize("bars", [0, 30])
def test_unrelated_pictures_share_nothing_even_with_the_same_frame_and_logo(bars):
    logo = photo("astronaut", 50)[: 2 * bars]
    pictures = [
        np.pad(
            pasted(resized(photo(name, 300), 300, 200), logo, 5, 5), ((bars,) * 2,) * 2 + ((0, 0),)
        )
        for name in NAMES
    ]
    for pair in combinations(pictures, 2):
        assert not do_share(*pair)
        assert not are_in_register(*pair)
