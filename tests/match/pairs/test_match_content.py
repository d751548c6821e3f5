"""The transfer with match="content"."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skregot import RegularizedOTColorTransfer as Transfer
from tests.pictures import difference, levels, pasted, photo, pixels, resized
from tests.shots import halves, page, scanned
from tests.sweeps import sweep

SOURCE, REFERENCE, TRUTH = halves()


def matched(source, reference, **parameters):
    return Transfer(reference, match="content", **parameters).fit_transform(source)


@pytest.mark.parametrize("name", ["coffee", "chelsea", "flower"])
def test_another_part_of_the_scene_gives_the_colours_back(name):
    source, reference, truth = halves(name)
    error = difference(matched(source, reference), truth).mean()
    assert error < 0.5 * difference(source, truth).mean()
    assert error < 0.7 * difference(Transfer(reference).fit_transform(source), truth).mean()


@pytest.mark.parametrize("name", ["rocket", "china"])
def test_parts_under_other_light_or_with_little_in_common_are_not_harmed(name):
    source, reference, truth = halves(name)
    assert difference(matched(source, reference), truth).mean() < difference(source, truth).mean()


def test_the_fit_is_kept_by_a_pickle():
    model = Transfer(REFERENCE, match="content").fit(SOURCE)
    assert (model.match_, model.overlap_, model.converged_) == ("content", 0, True)
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(SOURCE), model.transform(SOURCE))
    assert model.score(SOURCE) > model.set_params(strength=0.5).score(SOURCE) + 3


def test_a_thing_that_only_the_source_has_keeps_its_hue():
    truth = pasted(TRUTH, np.full((12, 12, 3), (30, 60, 200), np.uint8), 20, 20)
    assert difference(matched(levels(0.7 * truth / 255), REFERENCE), truth)[22:30, 22:30].max() < 30


@pytest.mark.parametrize("d", sweep([1, 8, 2, 20], 2))
def test_any_number_of_channels(d):
    rng = np.random.default_rng(0)
    mixing = rng.dirichlet([0.4] * 3, d).T / 255
    truth, reference = TRUTH @ mixing, REFERENCE @ mixing
    source = truth * rng.uniform(0.4, 0.7, d)
    assert difference(matched(source, reference), truth).mean() < 0.35 * (truth - source).mean()


def test_a_grey_reference_gives_a_grey_result():
    assert np.ptp(matched(SOURCE, REFERENCE[..., 1:2]), axis=2).max() <= 1


def test_what_a_mask_or_nan_hides_has_no_effect():
    hidden = np.zeros(SOURCE.shape, bool)
    hidden[:70, :60] = True
    results = [
        Transfer(REFERENCE / 255, match="content").fit(picture).transform(SOURCE / 255)
        for picture in (
            np.ma.array(SOURCE / 255, mask=hidden),
            np.ma.array(np.where(hidden, 1, SOURCE / 255), mask=hidden),
            np.where(hidden, np.nan, SOURCE / 255),
        )
    ]
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])
    assert difference(255 * results[0], TRUTH).mean() < 7


def test_a_blank_source_is_left_and_a_blank_reference_is_refused():
    assert_array_equal(matched(np.ma.array(SOURCE, mask=True), REFERENCE).data, SOURCE)
    with pytest.raises(ValueError, match="masked, nodata or background"):
        matched(SOURCE, np.ma.array(REFERENCE, mask=True))


@pytest.mark.parametrize("level", sweep([0, 40, 4, 128], 2))
@pytest.mark.parametrize("noise", [0, 2])
def test_a_plain_reference_does_not_flatten_the_picture(level, noise):
    wall = levels(np.random.default_rng(0).normal(level, noise, (90, 120, 3)) / 255)
    assert (matched(TRUTH, wall).std(axis=(0, 1)) > 0.7 * TRUTH.std(axis=(0, 1))).all()


def test_scanned_pages_get_white_paper_and_keep_their_ink_and_show_through():
    reference, lamp = scanned(page(24, seed=1)), (0.9, 0.84, 0.7)
    blank, illustrated = (
        page(24, ink=236),
        pasted(page(10), resized(photo("coffee"), 170, 130), 130, 15),
    )
    assert np.median(matched(scanned(blank, lamp), reference)[blank == 236]) == pytest.approx(
        236, abs=3
    )
    result = matched(scanned(illustrated, lamp), reference)
    assert np.median(result[:12], axis=(0, 1)) == pytest.approx(246, abs=2)
    assert np.median(result[:120][illustrated[:120] == 30]) == pytest.approx(30, abs=6)


@pytest.mark.parametrize(("height", "width"), sweep([(1, 140), (1, 1), (5, 3), (2, 9000)]))
def test_any_shape_gives_a_finite_result(height, width):
    source = np.resize(SOURCE / 255, (height, width, 3))
    assert np.isfinite(matched(source, REFERENCE)).all()
    assert np.isfinite(matched(SOURCE / 255, source)).all()


def test_a_fading_frame_does_not_spoil_a_pooled_map():
    frames = [SOURCE, SOURCE[:, ::-1], SOURCE[::-1], SOURCE // 5]
    assert difference(matched(frames, REFERENCE)[0], matched(SOURCE, REFERENCE)).mean() < 2


def test_lists_and_volumes_need_not_be_as_long_as_their_references():
    results = matched([SOURCE, SOURCE[::-1], SOURCE[:, ::-1]], [REFERENCE, REFERENCE[::-1]])
    assert difference(results[0], TRUTH).mean() < 6
    source, reference = (
        np.stack([p[::2, ::2, 1]] * n) for p, n in ((TRUTH // 2, 3), (TRUTH[::-1], 2))
    )
    (result,) = matched([source], [reference], channel_axis=None)
    assert difference(result[0], TRUTH[::2, ::2, 1]).mean() < 2


@pytest.mark.parametrize(
    ("X", "parameters", "message"),
    [
        (pixels(SOURCE), {}, "match='content' needs images"),
        ([pixels(SOURCE)], {}, "match='content' needs images"),
        (SOURCE, {"reference": "uniform"}, "no pixels to pair"),
        (SOURCE, {"local": 1}, "local has to compare the same point"),
    ],
)
def test_what_it_cannot_do_is_refused(X, parameters, message):
    with pytest.raises(ValueError, match=message):
        Transfer(REFERENCE, match="content").set_params(**parameters).fit(X)


def test_a_large_picture_is_not_copied():
    source = resized(SOURCE, 4000, 3000)
    model = Transfer(REFERENCE, match="content").fit(SOURCE)
    tracemalloc.start()
    model.fit(source)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < source.nbytes / 2
