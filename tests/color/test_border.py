"""Letterbox bars and the fill around a scene stay black, and do not shape the map."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from sklearn.datasets import load_digits

from skregot import OTBarycenterNormalizer as Normalizer
from skregot import RegularizedOTColorTransfer as Transfer
from skregot.io import _sequence, imread
from tests.formats.clips import CLIP, read, write
from tests.formats.files import save
from tests.pictures import difference, photo, pixels

PHOTO = photo("astronaut", 192)  # which has black of its own along the edges
PALE = 60 + photo("coffee") // 2  # beside which black is lifted


@pytest.mark.parametrize("bars", [((20, 20), (0, 0)), ((0, 0), (31, 30)), ((0, 50), (9, 9))])
def test_a_picture_between_bars_is_treated_as_it_is_alone(bars):
    boxed = np.pad(PHOTO, (*bars, (0, 0)))
    alone = Transfer(PALE, n_colors=50).fit(PHOTO)
    expected = np.pad(alone.transform(PHOTO), (*bars, (0, 0)))
    assert_array_equal(Transfer(PALE, n_colors=50).fit_transform(boxed), expected)
    assert_array_equal(alone.transform(boxed), expected)
    from_boxed, from_plain = (Transfer(Y, n_colors=50).fit_transform(PALE) for Y in (boxed, PHOTO))
    assert_array_equal(from_boxed, from_plain)
    evened, plain = (Normalizer(n_colors=50).fit_transform([X, PALE])[1] for X in (boxed, PHOTO))
    assert_array_equal(evened, plain)


@pytest.mark.parametrize("n_bands", [1, 3])
@pytest.mark.parametrize("is_tiled", [False, True])
def test_a_scenes_empty_corner_is_as_if_it_were_masked(
    tmp_path, recolor, monkeypatch, n_bands, is_tiled
):
    truth = photo("immunohistochemistry", 256)[..., :n_bands].astype("u2") * 12 + 500
    corner = (np.add(*np.mgrid[:256, :256]) < 200)[..., None].repeat(n_bands, axis=2)
    scene = np.where(corner, 0, 0.8 * truth).astype("u2")
    model = Transfer(truth, n_colors=30)
    expected = model.fit_transform(np.ma.masked_array(scene, corner)).data
    assert_array_equal(model.fit_transform(scene), expected)

    monkeypatch.setattr(_sequence, "is_tiled", lambda _: is_tiled)
    for name, picture in ("a.tif", scene), ("b.tif", truth):
        tifffile.imwrite(tmp_path / name, picture.squeeze(), tile=(64, 64))
    assert_array_equal(
        imread(recolor(tmp_path / "a.tif", "out.tif", tmp_path / "b.tif").output), expected
    )


def test_the_fill_around_a_turned_picture_and_a_disc_stays_black():
    bright = 30 + photo("chelsea", 192) // 2
    turned = np.asarray(Image.fromarray(bright).rotate(20, expand=True))
    disc = np.hypot(*(np.indices(bright.shape[:2]) - np.reshape((64, 96), (2, 1, 1)))) < 55
    for picture in turned, bright * disc[..., None]:
        result = Transfer(PALE, n_colors=50).fit_transform(picture)
        assert not result[~picture.any(axis=2)].any()
        assert (
            difference(result[picture.any(axis=2)].mean(axis=0), pixels(PALE).mean(axis=0)).max()
            < 3
        )


def test_a_photographs_own_black_and_a_ramps_are_recoloured():
    ramp = np.tile(np.arange(256, dtype="u1")[:, None], (64, 1, 3))
    crushed = (1.3 * photo("rocket") - 40).clip(0, 255).astype("u1")
    for picture in PHOTO, ramp, crushed:
        model = Transfer(PALE, n_colors=50).fit(picture)
        assert_array_equal(pixels(model.transform(picture)), model.transform(pixels(picture)))


def test_the_black_around_digits_and_scans_is_data():
    radii = np.hypot(*np.mgrid[-1:1:128j, -1:1:128j])
    scans = [(radii < size) * (9 + 5 * radii) for size in (0.3, 0.6, 0.9)]
    for images in list(load_digits().images[:50]), scans:
        model = Transfer(images[0] + 4, channel_axis=None, n_colors=16).fit(images)
        assert min(result.min() for result in model.transform(images)) > 3


def test_a_dark_first_line_is_not_a_part_of_the_bar():
    picture = PALE.astype(float)
    picture[0, 20:] = 0
    boxed = np.pad(picture, ((10, 10), (0, 0), (0, 0)))
    result = Transfer(PALE + 30.0, n_colors=50).fit_transform(boxed)
    assert not result[:10].any()
    assert np.all(result[10, :20] > picture[0, :20] + 20)


def test_bars_stay_black_through_a_jpegs_ringing(tmp_path, recolor):
    boxed = np.pad(photo("coffee", 256), ((27, 27), (0, 0), (0, 0)))
    source = save(tmp_path / "a.jpg", boxed, quality=85)
    result = imread(recolor(source, "out.png", save(tmp_path / "b.png", PALE)).output)
    assert max(result[:27].mean(), result[-27:].mean()) < 2


@pytest.mark.parametrize("angle", [4, 15])
def test_a_fill_stays_black_through_a_jpegs_ringing(tmp_path, recolor, angle):
    turned = np.asarray(Image.fromarray(photo("chelsea", 448)).rotate(angle, expand=True))
    source = save(tmp_path / "a.jpg", turned, quality=75)
    result = imread(recolor(source, "out.png", save(tmp_path / "b.png", PALE)).output)
    assert np.quantile(result[~turned.any(axis=2)], 0.9) < 10


def test_a_clips_bars_stay_black_as_it_fades(tmp_path, recolor):
    fading = (CLIP * np.linspace(1, 0, len(CLIP))[:, None, None, None]).astype("u1")
    source = write(tmp_path / "a.mp4", np.pad(fading, ((0, 0), (12, 12), (0, 0), (0, 0))))
    frames = read(recolor(source, "out.mkv", save(tmp_path / "b.png", PALE)).output)[0]
    assert np.max(frames, axis=0)[:8].mean() < 3 < 30 < frames[-1][20:-20].mean()


@pytest.mark.parametrize("has_corner", [False, True])
def test_tiles_of_the_fitted_picture_have_no_seams(has_corner):
    is_shown = np.add(*np.indices(PHOTO.shape[:2])) > 130
    picture = PHOTO.clip(9) * is_shown[..., None] if has_corner else PHOTO
    model = Transfer(PALE, n_colors=50).fit(picture)
    rows = [np.hstack([*map(model.transform, np.hsplit(row, 4))]) for row in np.vsplit(picture, 4)]
    assert_array_equal(np.vstack(rows), model.transform(picture))
