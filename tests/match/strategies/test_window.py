"""Normalisation in time."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skregot import OTBarycenterNormalizer as Normalizer
from skregot._utils._streams import with_neighbors
from skregot.metrics import palette_distance, score_parts
from tests.pictures import difference, flicker, flickering, levels, pixels, slow_pan
from tests.sweeps import sweep


def deflicker(frames, **options):
    return Normalizer(window=15, **options).fit_transform(frames)


def fading(frames, gains):
    return frames * np.reshape(gains, (-1, 1, 1, 1))


@pytest.mark.parametrize("seed", sweep(range(3)))
def test_flicker_goes_and_the_sunset_stays(seed):
    truth = fading(slow_pan("coffee", 60), np.linspace(0.85, 0.4, 60))
    result = deflicker(frames := flickering(truth, seed))
    assert flicker(result, truth) < 0.06 * flicker(frames, truth)
    assert difference(result, truth).mean() < 2


def test_a_frame_goes_to_the_weighted_mean_of_its_neighbours_quantiles():
    scene, gains = slow_pan("china", 1)[0] / 255, np.random.default_rng(0).uniform(0.7, 1, 9)
    result = Normalizer(window=5).fit_transform(fading(scene, gains))
    weights = 1 - (np.arange(-2, 3) / 3) ** 2
    assert_allclose(result[4], scene * np.average(gains[2:7], weights=weights), atol=2e-3)


@pytest.mark.parametrize(
    "gains",
    [np.linspace(0.95, 0.2, 30), np.r_[np.ones(12), np.linspace(1, 0, 9), np.zeros(9)]],
    ids=["ramp", "fade"],
)
@pytest.mark.parametrize("to_white", sweep([False, True]))
def test_ramps_and_fades_come_back_as_they_are(gains, to_white):
    frames = fading(slow_pan("chelsea", 30) / 255 - to_white, gains) + to_white
    assert difference(deflicker(levels(frames)), levels(frames)).mean(axis=(1, 2, 3)).max() < 1.5


def test_a_cut_is_not_smoothed_across():
    truth = np.vstack([0.8 * slow_pan("china", 25), 0.4 * slow_pan("coffee", 25)])
    frames = flickering(truth)
    assert_array_equal(
        deflicker(frames), np.vstack([deflicker(frames[:25]), deflicker(frames[25:])])
    )


@pytest.mark.parametrize("gain", [2.2, 1000])
def test_a_flash_is_no_cut_and_does_not_light_its_neighbours(gain):
    frames = flickering(0.5 * slow_pan("chelsea", 31) + 1)
    calm, flashed = deflicker(frames), frames.copy()
    flashed[15] = levels(frames[15] / 255 * gain)
    errors = difference(deflicker(flashed), calm).mean(axis=(1, 2, 3))
    assert np.delete(errors, 15).max() < 1.5
    assert errors[15] < 3 or gain == 1000


@pytest.mark.parametrize("step", [0, 4])
def test_steady_footage_with_moving_things_is_left_alone(step):
    frames = slow_pan("astronaut", 30, step).astype(np.uint8)
    for k in range(10, 22):
        frames[k, 20:50, 5 * k - 50 :][:, :36] = 250, 30, 20  # it comes and goes at once
    assert difference(deflicker(frames), frames).mean(axis=(1, 2, 3)).max() < 2


def test_new_frames_are_a_sequence_of_their_own():
    first, second = flickering(slow_pan("china", 9)), flickering(slow_pan("coffee", 12))
    model = pickle.loads(pickle.dumps(Normalizer(window=15).fit(first)))
    assert_array_equal(model.transform(first), deflicker(first))
    assert_array_equal(model.transform(second), deflicker(second))
    assert_array_equal(model.transform(second[:1]), second[:1])
    assert len(model.to_lut(5)) == 9


def test_the_score_and_the_energy_are_those_of_the_frames_as_deflickered():
    scene = slow_pan("china", 1)[0] / 255
    frames = fading(scene, np.random.default_rng(0).uniform(0.7, 1, 9))
    model = Normalizer(window=15)
    result = model.fit_transform(frames)
    # The masses sum to the 17 knots, and squares are summed over the 3 channels.
    assert model.energies_ == pytest.approx([17 * 3 * np.mean((result - frames) ** 2)], rel=0.02)
    distance = np.mean([palette_distance(frame, frames) for frame in result])
    assert score_parts(model, frames).distance == pytest.approx(distance, rel=0.1)
    assert model.score(frames) > model.set_params(strength=0).score(frames) + 3


@pytest.mark.parametrize("n_frames", [9, 8])
def test_weights_stay_with_the_frames_that_they_were_given_for(n_frames):
    frames = flickering(0.8 * slow_pan("china", 9))
    model = Normalizer(window=15, weights=np.eye(9)[4])
    anchored = model.fit_transform(frames)
    assert_array_equal(model.transform(frames.copy()), anchored)
    others = frames[::-1][:n_frames]
    assert_array_equal(model.transform(others), deflicker(others))


def test_other_containers_and_controls_work_with_a_window():
    frames = flickering(0.8 * slow_pan("china", 9))
    expected = deflicker(frames)
    assert difference(255 * np.array(deflicker(list(frames / 255))), expected).max() < 0.6
    table = Normalizer(window=15).fit_transform(pixels(frames), groups=np.arange(9).repeat(72 * 96))
    assert difference(table, pixels(expected)).mean() < 1
    assert difference(deflicker(frames, strength=0.5), frames / 2 + expected / 2).max() <= 1
    assert_array_equal(Normalizer(window=1).fit_transform(frames), frames)
    barred = deflicker(np.pad(frames, ((0, 0), (9, 9), (0, 0), (0, 0))), background="black")
    assert not barred[:, :9].any()
    alone = deflicker(frames, weights=np.eye(9)[4])
    assert_allclose(alone.mean(axis=(1, 2, 3)), frames[4].mean(), atol=4)
    with pytest.raises(ValueError, match="window must be a whole number"):
        Normalizer(window=0).fit(frames)


@pytest.mark.parametrize("count", range(8))
@pytest.mark.parametrize("radius", [0, 1, 3])
def test_each_item_comes_with_its_neighbours(count, radius):
    found = [(near, near[own]) for near, own in with_neighbors(range(count), radius)]
    assert found == [([j for j in range(count) if abs(j - k) <= radius], k) for k in range(count)]
