"""Cuts behind bars, masks and captions, and views that move fast."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter, uniform_filter1d

from skregot import OTBarycenterNormalizer
from skregot._input._arrays import array_frames
from skregot._input._containers import as_batch
from skregot._match.video._shots import find_shots, with_cuts
from skregot.color._shift import masked_ncc_shift
from skregot.color._thumbnail import SIDE, layout_descriptor
from tests.pictures import clouds, difference, flicker, flickering, levels, photo, slow_pan
from tests.sweeps import sweep

deflicker = OTBarycenterNormalizer(window=15).fit_transform


def thumbnails(frames):
    batch = as_batch(frames)
    return [s.thumbnail() for s in array_frames(batch.pictures, batch.ranges(None, 1), None)]


def cuts(frames):
    return [k for k, (_, is_cut) in enumerate(with_cuts(thumbnails(frames))) if is_cut]


def three_shots():
    return flickering(
        0.85 * np.vstack([slow_pan(n, 9) for n in ("coffee", "chelsea", "astronaut")])
    )


def between_bars(frames, level=0, width=100):
    return np.pad(frames, ((0, 0), (0, 0), (width, width), (0, 0)), constant_values=level)


def noisy(frames):
    return levels((frames + np.random.default_rng(0).normal(0, 2, frames.shape)) / 255)


def masked(frames):
    wide = between_bars(frames, 128)
    hidden = between_bars(np.zeros(frames.shape, bool), True)
    return np.ma.masked_array(wide, hidden)


def in_a_circle(frames):
    rows, columns = np.indices(frames.shape[1:3])
    return frames * (np.hypot(rows - 36, columns - 48) < 34)[..., None]


def captioned(frames):
    frames = frames.copy()
    frames[:, 56:64, 10:86:2] = 255
    return frames


FRAMINGS = {
    "side bars": between_bars,
    "white bars": lambda frames: between_bars(frames, 255),
    "noisy bars": lambda frames: noisy(between_bars(frames, 16)),
    "one bar": lambda frames: between_bars(frames)[:, :, 100:],
    "letterbox": lambda frames: between_bars(frames.swapaxes(1, 2), 0, 50).swapaxes(1, 2),
    "bars and a caption": lambda frames: between_bars(captioned(frames // 2)),
    "a mask": masked,
    "a circle": in_a_circle,
    "a caption on dim shots": lambda frames: captioned(frames // 6),
}


@pytest.mark.parametrize("framing", FRAMINGS)
def test_what_frames_a_picture_hides_no_cut_and_makes_none(framing):
    assert cuts(FRAMINGS[framing](three_shots())) == [9, 18]


def test_shots_between_bars_are_deflickered_each_on_its_own_and_the_bars_stay():
    frames = between_bars(three_shots())
    result = deflicker(frames)
    assert_array_equal(result, np.vstack([deflicker(shot) for shot in np.split(frames, 3)]))
    assert not result[:, :, :100].any()
    assert difference(result[:, :, 100:-100], deflicker(three_shots())).mean() < 1.5


def through_a_fade(second, level):
    gains = np.r_[np.ones(8), np.linspace(1, 0, 6), 0, np.linspace(0, 1, 6), np.ones(8)]
    frames = np.vstack([0.9 * slow_pan("china", 15), 0.6 * slow_pan(second, 14)])
    return levels((level + gains[:, None, None, None] * (frames - level)) / 255)


@pytest.mark.parametrize(("overlay", "level"), [(captioned, 0), (between_bars, 255)])
@pytest.mark.parametrize("second", sweep(["coffee", "china"]))
def test_a_fade_ends_a_shot_under_a_caption_or_between_bars(second, overlay, level):
    plain = through_a_fade(second, level)
    frames = overlay(plain)
    assert cuts(frames) == cuts(plain) == ([16] if second == "coffee" else [])
    # The corner where the fade ends is rounded a little. Smoothed across, it is 20 levels off.
    assert difference(deflicker(frames), frames).mean(axis=(1, 2, 3)).max() < 5
    lengths = [[shot.n_frames for shot in find_shots(thumbnails(x))] for x in (frames, plain)]
    assert lengths[0] == lengths[1]


def test_a_night_sky_is_neither_blank_nor_cut_up_and_is_deflickered():
    rng = np.random.default_rng(0)
    stars = gaussian_filter(1.0 * (rng.random((72, 96, 1)) < 0.004), (1, 1, 0))
    sky = 200 * stars / stars.max() + rng.normal(5, 0.5, (20, 72, 96, 3))
    frames = np.vstack([levels(slow_pan("coffee", 8) / 255), flickering(sky)])
    assert cuts(frames) == [8]
    assert flicker(deflicker(frames)[8:], sky) < 0.3 * flicker(frames[8:], sky)


def test_a_grainy_wall_is_unlike_itself_in_every_frame_and_is_still_deflickered():
    wall = np.random.default_rng(0).normal(120, 6, (30, 72, 96, 3))
    frames = flickering(wall)
    assert flicker(deflicker(frames), wall) < 0.1 * flicker(frames, wall)


def whip_pan(name, speed, blurred=False):
    """The view rests, crosses the photograph at this many pixels a frame, and rests again."""
    scene = 0.85 * photo(name, 450)[100:172]
    places = np.r_[np.zeros(4, int), np.arange(0, 350, speed)[:12]]
    places = np.r_[places, [places[-1]] * 4]
    smeared = uniform_filter1d(scene, speed // 2, axis=1) if blurred else scene
    moving = np.diff(places, prepend=0) > 0
    return np.array(
        [(smeared if m else scene)[:, x : x + 96] for x, m in zip(places, moving, strict=True)]
    )


@pytest.mark.parametrize("name", sweep(["coffee", "china", "astronaut"]))
@pytest.mark.parametrize(("speed", "blurred"), [(10, False), (18, False), (18, True), (80, False)])
def test_a_whip_pan_that_does_not_flicker_is_left_alone(name, speed, blurred):
    frames = levels(whip_pan(name, speed, blurred) / 255)
    bound = 2.5 if blurred else 1  # blur that sets in at once does change the tones
    assert difference(deflicker(frames), frames).mean(axis=(1, 2, 3)).max() < bound


@pytest.mark.parametrize("name", sweep(["coffee", "china", "astronaut"]))
def test_a_whip_pan_that_flickers_is_deflickered(name):
    truth = whip_pan(name, 14)
    frames = flickering(truth)
    assert difference(deflicker(frames), truth).mean() < 0.5 * difference(frames, truth).mean()


@pytest.mark.parametrize("seed", range(5))
def test_a_shift_is_found_under_a_change_of_light(seed):
    scene = clouds(seed, (200, 200, 1))[..., 0]
    down, across = np.random.default_rng(seed).integers(-35, 36, 2)
    first, second = scene[50:146, 50:146], scene[50 - down :, 50 - across :][:SIDE, :SIDE]
    assert_array_equal(masked_ncc_shift(first, 0.5 * second + 0.1, first > -1), (down, across))


def test_a_layout_does_not_depend_on_hidden_points_or_on_the_light():
    rng = np.random.default_rng(0)
    grid, mask = np.moveaxis(clouds(0, (SIDE, SIDE, 3)), 2, 0), rng.random((SIDE, SIDE)) < 0.5
    mask[:, :40] = False
    other = np.where(mask, 0.5 * grid + 0.2, rng.random(grid.shape))
    assert_allclose(layout_descriptor(other, mask), layout_descriptor(grid, mask), atol=1e-4)


def test_a_moved_thumbnail_is_in_order_without_sorting():
    (thumbnail,) = thumbnails(between_bars(slow_pan("china", 1).astype(np.uint8), 0, 20))
    moved = thumbnail.moved(np.array([7, -12]), thumbnail.overlays.bars)
    for channel, order in zip(moved.channels, moved.order, strict=True):
        assert_array_equal(np.sort(order), np.flatnonzero(moved.used))
        assert (np.diff(channel[order]) >= 0).all()
