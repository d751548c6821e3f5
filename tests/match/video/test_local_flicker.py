"""`local` with a window."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

from skregot import OTBarycenterNormalizer
from skregot._input._arrays import ArrayFrame
from skregot._match.video._local_flicker import FlowThumbnail, flow_thumbnail_of, step_between
from skregot.color._data_range import UNIT
from skregot.color._picture import Picture
from tests.pictures import clouds, difference, levels, pasted, patchy, photo, pixels, slow_pan

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAN = levels(0.85 * slow_pan("coffee", 24, step=3) / 255)


def deflicker(frames, **options):
    return OTBarycenterNormalizer(**{"window": 15, "local": 1} | options).fit_transform(frames)


def with_patches(frames):
    return np.array([patchy(frame / 0.85, seed) for seed, frame in enumerate(frames)])


def with_bands(frames):
    phases = np.linspace(0, 12, frames.shape[1]) + 2.1 * np.arange(len(frames))[:, None]
    return levels(frames / 255 * (1 + 0.1 * np.sin(phases))[..., None, None])


def with_walker(frames):
    thing = photo("chelsea", 36)
    return np.array([pasted(frame, thing, 10 + k, 55 - 2 * k) for k, frame in enumerate(frames)])


@pytest.mark.parametrize("spoil", [with_patches, with_bands])
def test_uneven_flicker_goes_while_the_view_and_a_thing_in_it_move(spoil):
    truth = with_walker(PAN)
    left, plain = (
        difference(deflicker(spoil(truth), local=local), truth).mean() for local in (1, 0)
    )
    assert left < 0.5 * plain


def test_steady_footage_gets_no_halo_and_keeps_a_cut_and_a_fade():
    other = levels(0.85 * slow_pan("china", 10) / 255 * np.linspace(1, 0, 10)[:, None, None, None])
    frames = np.concatenate([with_walker(PAN), other])
    errors = difference(deflicker(frames), frames)
    assert errors.mean() < 0.2
    assert errors.max() <= 5


def test_light_that_shifts_slowly_stays():
    slopes = np.linspace(-0.15, 0.15, 16)[:, None] * np.linspace(-1, 1, 96)
    frames = levels(PAN[0] / 255 * (1 + slopes)[:, None, :, None])
    assert difference(deflicker(frames), frames).mean() < 0.2


def test_a_fitted_sequence_is_stored_and_a_new_one_is_its_own():
    frames = with_bands(PAN[:9])
    model = OTBarycenterNormalizer(window=9, local=1)
    results = model.fit_transform(frames)
    again = pickle.loads(pickle.dumps(model))
    assert_array_equal(again.transform(frames), results)
    assert_array_equal(again.transform(frames[1:]), deflicker(frames[1:], window=9, n_jobs=1))
    with pytest.warns(UserWarning, match="A LUT cannot hold local"):
        model.to_lut(3)


@pytest.mark.parametrize("d", [1, 6])
def test_other_bands_and_masks(d):
    truth = np.tile(PAN[:12], 2)[..., :d]
    hidden = np.zeros(truth.shape, bool)
    hidden[:, :20, :30] = True
    frames = np.where(hidden, np.nan, with_bands(truth) / 255)
    results = deflicker(np.ma.masked_array(frames, hidden))
    assert np.isnan(results.data[hidden]).all()
    assert np.abs(results - truth / 255).mean() < 0.4 * np.nanmean(np.abs(frames - truth / 255))


@pytest.mark.parametrize("shape", [(1, 1), (2, 300), (12, 12), (16, 16), (17, 700), (500, 20)])
@pytest.mark.parametrize("n_frames", [1, 2, 4])
def test_any_size_and_length_passes(shape, n_frames):
    frames = [np.random.default_rng(0).integers(256, size=(*shape, 3), dtype="u1")] * n_frames
    assert_array_equal(deflicker(frames), frames)


def test_what_it_lacks_is_named():
    with pytest.raises(ValueError, match="give the normaliser a window"):
        deflicker(PAN, window=None)
    with pytest.raises(ValueError, match="local needs images"):
        deflicker(pixels(PAN))
    with pytest.warns(UserWarning, match="it was 0 in fit"):
        OTBarycenterNormalizer(window=3).fit(PAN[:3]).set_params(local=1).transform(PAN[:3])


def test_a_flow_thumbnail_is_160_by_90_and_its_detail_is_a_high_pass_of_the_logarithm():
    picture = Picture(np.random.default_rng(0).random((360, 640, 1)), None, False, "X")
    small = flow_thumbnail_of(ArrayFrame([picture], [UNIT], None))
    assert small.colors.shape == (90, 160, 1)
    logs = np.log(small.colors[..., 0] + 0.1 * small.colors.mean())
    fine = logs - gaussian_filter(logs, 1.5, mode="mirror")
    assert_allclose(small.detail(), 127.5 + 127 * np.tanh(fine / 0.25), atol=1)


@pytest.mark.parametrize(("width", "is_fitted"), [(12, False), (16, True)])
def test_a_step_needs_32_cells_of_2_by_2_pixels(width, is_fitted):
    frame = FlowThumbnail(clouds(0, (8, width, 3)).astype("f4"), np.ones((8, width), bool))
    assert (step_between(frame, frame) is not None) == is_fitted
