"""What a fit is given of a picture."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skregot._fit._frame import Draw, Frame
from skregot._input._arrays import ArrayFrame
from skregot.color._background import find_background
from skregot.color._data_range import UNIT, DataRange
from skregot.color._picture import Picture

BYTES = DataRange(0, 255, True, "uint8")


def image_of(data, background=None):
    picture = Picture(data, None, False, "X")
    return ArrayFrame([picture], [BYTES], find_background(background, BYTES, 3))


def test_little_tissue_on_much_glass_gets_a_closer_look_and_specks_do_not_count():
    slide = np.full((400, 400, 3), 250, np.uint8)
    slide[:3, :3] = 100
    assert not len(image_of(slide, ["white"]).sample(0, 4096))
    slide[:8] = 100
    sample = image_of(slide, ["white"]).sample(0, 4096)
    assert (sample == 100 / 255).all()
    assert abs(len(sample) - 8 * 4096 * 8 / 400) <= 1


def test_points_are_where_rows_and_columns_cross(source):
    rows, columns = (np.arange(0, length, 4) for length in source.shape[:2])
    assert_array_equal(image_of(source).points(rows, columns).data, source[::4, ::4])


def test_a_plain_ground_can_give_up_room_but_stays_in_the_sample():
    slide = np.full((400, 400, 3), 230, np.uint8)
    slide[:4] = 100
    plain, thinned = (image_of(slide).sample(0, 4096, thins) for thins in (False, True))
    assert (plain[:, 0] < 0.5).sum() < 45
    assert (thinned[:, 0] < 0.5).sum() > 320
    assert (thinned[:, 0] > 0.5).sum() == 512


@pytest.mark.parametrize(("n_tiles", "level"), [(48, 1), (64, 0)])
def test_a_tiled_image_is_drawn_from_again_until_64_tiles_have_counted(n_tiles, level):
    image = Frame()
    image.background, image.data_range = None, UNIT
    tiles = np.arange(n_tiles).repeat(10)
    image.draws = lambda *_: (Draw(np.full((len(tiles), 1), value), tiles) for value in (0, 1))
    assert image.sample(0, 1000).mean() == level
