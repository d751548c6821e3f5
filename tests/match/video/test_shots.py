"""Cuts, fades and motion on either side of their thresholds, on frames of known dissimilarity."""

from types import SimpleNamespace

import numpy as np
import pytest

from skregot._match.video._deflicker import motion_between
from skregot._match.video._shots import read_shots, with_cuts, without_lone_captions
from skregot.color._thumbnail import SIDE, Thumbnail


def texture(seed, cell=4):
    """Blocks of noise with unit variance."""
    values = np.random.default_rng(seed).normal(size=(3, SIDE // cell, SIDE // cell))
    return values.repeat(cell, axis=1).repeat(cell, axis=2)


def thumbnail(values):
    return Thumbnail(values.reshape(3, -1).astype(np.float32), np.ones(SIDE**2, bool))


def frames_with(steps):
    """Each frame correlates with the one before by one minus its step."""
    frames = [texture(0)]
    for seed, step in enumerate(steps, 1):
        frames.append((1 - step) * frames[-1] + (1 - (1 - step) ** 2) ** 0.5 * texture(seed))
    return [0.5 + 0.05 * frame for frame in frames]


def cuts(frames):
    return [k for k, (_, is_cut) in enumerate(with_cuts(map(thumbnail, frames))) if is_cut]


def test_a_cut_is_judged_against_five_frames_of_motion_and_not_the_last_two():
    assert 8 in cuts(frames_with([0] * 5 + [0.5, 0.5, 0.65] + [0] * 5))
    assert cuts(frames_with([0.5] * 7 + [0.65] + [0] * 5)) == []


@pytest.mark.parametrize(("n_frames", "expected"), [(2, []), (3, [6, 9])])
def test_a_view_that_returns_within_two_frames_was_only_a_flash(n_frames, expected):
    first, second = frames_with([1])
    assert cuts([first] * 6 + [second] * n_frames + [first] * 6) == expected


@pytest.mark.parametrize(("motion", "expected"), [(0.45, [7]), (0.68, [])])
def test_behind_bars_a_cut_is_found_in_fast_motion_but_not_in_noise(motion, expected):
    frames = np.array(frames_with([motion] * 6 + [1.3] + [motion] * 6))
    frames[..., :24] = frames[..., -24:] = 0
    frames[..., 24:28] = 0  # so that the bars have edges at both scales of the layout
    assert cuts(frames) == expected


def captioned(scene_fraction, level=1.0):
    """The scene's spread is about this fraction of the whole frame's."""
    frame = 0.2 + 0.16 * scene_fraction * texture(0)
    frame[:, 80:88, 8:88:2] = level
    return thumbnail(frame)


@pytest.mark.parametrize(
    ("before", "after", "level", "is_flat"),
    [
        (0.3, 0.03, 1, True),
        (0.3, 0.06, 1, False),
        (0.11, 0.01, 1, False),
        (0.3, 0.01, 0.94, True),
        (0.3, 0.01, 0.85, False),
    ],
)
def test_a_frame_is_blank_if_a_clear_scene_has_faded_and_left_its_caption(
    before, after, level, is_flat
):
    _, last = without_lone_captions([captioned(before), captioned(after, level)])
    assert last.is_flat == is_flat


@pytest.mark.parametrize(
    ("n_frames", "contrast", "expected"), [(20, 0.1, [28]), (20, 0.2, [8, 20]), (30, 0.1, [8, 30])]
)
def test_a_brief_dim_shot_is_part_of_a_fade(n_frames, contrast, expected):
    views = [0.5 + 0.1 * texture(0)] * 8 + [0.5 + 0.1 * contrast * texture(1)] * n_frames
    frames = [SimpleNamespace(thumbnail=lambda view=view: thumbnail(view)) for view in views]
    clip = SimpleNamespace(name="", icc=None, frames=lambda: frames)
    assert [length for length, _ in read_shots(SimpleNamespace(palette=len), clip)] == expected


@pytest.mark.parametrize(("step", "is_static"), [(0.022, True), (0.045, False)])
def test_nearly_equal_frames_are_static(step, is_static):
    assert motion_between(*map(thumbnail, frames_with([step]))).is_static == is_static


@pytest.mark.parametrize(("coarse", "is_lost"), [(0.2, False), (0.45, True)])
def test_tracking_is_lost_among_large_shapes_but_not_in_grain(coarse, is_lost):
    frames = (0.5 + 0.05 * (texture(k, 1) + coarse * texture(k + 2, 12)) for k in (0, 1))
    assert motion_between(*map(thumbnail, frames)).is_lost == is_lost
