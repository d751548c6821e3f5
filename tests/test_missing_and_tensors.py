"""NaN as missing values, and arrays from other libraries."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skregot import ColorQuantizer, OTBarycenterNormalizer, RegularizedOTColorTransfer
from skregot.color._gaussian_transport import Moments, conditional_means
from skregot.metrics import palette_distance
from tests.pictures import clouds, faded, photo, pixels, with_alpha
from tests.sweeps import sweep

TRUTH = photo("coffee") / 255
FADED = faded(photo("coffee")) / 255


def with_hole(picture):
    result = picture.copy()
    result[10:40, 20:70] = np.nan
    return result


@pytest.mark.parametrize(
    "model",
    [
        RegularizedOTColorTransfer(TRUTH),
        RegularizedOTColorTransfer(TRUTH, regrain=1, lightness=0.5, background="black"),
        RegularizedOTColorTransfer(TRUTH, interpolation="nearest", match="range"),
        RegularizedOTColorTransfer(TRUTH, match="pixels", local=1),
        OTBarycenterNormalizer(),
        OTBarycenterNormalizer(match="pixels"),
        OTBarycenterNormalizer(window=3),
        ColorQuantizer(20),
    ],
    ids=lambda model: " ".join(repr(model).split()),
)
@pytest.mark.parametrize("dtype", sweep(["f4", "f8"]))
def test_nan_acts_as_a_mask_does(model, dtype):
    X = np.stack([with_hole(FADED), 0.9 * FADED]).astype(dtype)
    masked = clone(model).fit_transform(np.ma.masked_invalid(X))
    result = (model := clone(model)).fit_transform(X)
    assert type(result) is np.ndarray
    assert_array_equal(np.isnan(result), np.isnan(X))
    assert_array_equal(result, masked.data)
    assert_array_equal(model.transform(X), result)


def test_nan_in_the_reference_and_in_scores_is_left_out():
    holed, masked = with_hole(TRUTH), np.ma.masked_invalid(with_hole(TRUTH))
    first, second = (RegularizedOTColorTransfer(Y).fit(FADED) for Y in (holed, masked))
    assert_array_equal(first.transform(FADED), second.transform(FADED))
    assert first.score(holed) == first.score(masked)
    assert palette_distance(holed, masked) == 0


@pytest.mark.parametrize("arrange", [np.asarray, pixels, lambda x: with_alpha(x, 0.5)])
@pytest.mark.parametrize("interpolation", ["smooth", "nearest"])
def test_the_other_channels_of_a_pixel_with_a_nan_are_recoloured(arrange, interpolation):
    missing = np.random.default_rng(0).random(FADED.shape) < 0.1
    X = arrange(np.where(missing, np.nan, FADED))
    result = RegularizedOTColorTransfer(TRUTH, interpolation=interpolation).fit_transform(X)
    assert_array_equal(np.isnan(result), np.isnan(X))
    errors = 255 * np.abs(result - arrange(TRUTH))[np.isnan(X).any(axis=-1)][:, :3]
    assert np.nanmean(errors) < 4 < 15 < 255 * np.abs(FADED - TRUTH).mean()


def test_conditional_means_follow_the_closed_form():
    covariance = np.array([[4.0, 2, 0], [2, 3, 0], [0, 0, 1]])
    colors = np.array([[3, np.nan, 9], [np.nan, np.nan, np.nan], [1, 1, 1], [np.nan, 5, np.nan]])
    expected = [[3, 2 + 2 / 4 * 2, 9], [1, 2, 3], [1, 1, 1], [1 + 2 / 3 * 3, 5, 3]]
    assert_allclose(conditional_means(colors, Moments(np.array([1.0, 2, 3]), covariance)), expected)


def test_pandas_missing_values_are_nan():
    table = pd.DataFrame(pixels(FADED)).astype("Float64")
    table.iloc[3, 1] = pd.NA
    result = RegularizedOTColorTransfer(TRUTH, n_colors=20).fit_transform(table)
    assert np.argwhere(np.isnan(result)).tolist() == [[3, 1]]


@pytest.mark.filterwarnings("error")
def test_a_picture_of_nan_is_blank_and_a_missing_band_warns():
    nothing = np.full((9, 9, 3), np.nan)
    assert np.isnan(OTBarycenterNormalizer().fit_transform([nothing, TRUTH])[0]).all()
    with pytest.warns(UserWarning, match="whole channel is missing"):
        RegularizedOTColorTransfer(TRUTH).fit(FADED * (1, 1, np.nan))
    with pytest.raises(ValueError, match="NaN or background"):
        RegularizedOTColorTransfer(nothing).fit(FADED)


class Tensor:
    """Refuses to become an array when a PyTorch tensor does."""

    def __init__(self, values, obstacles):
        self.values, self.obstacles, self.ndim = values, set(obstacles), values.ndim
        self.dtype = "torch.bfloat16" if "bfloat16" in obstacles else "torch.float32"

    def is_floating_point(self):
        return True

    def detach(self):
        return Tensor(self.values, self.obstacles - {"grad"})

    def cpu(self):
        return Tensor(self.values, self.obstacles - {"cuda"})

    def float(self):
        return Tensor(self.values, self.obstacles - {"bfloat16"})

    def __array__(self, dtype=None, copy=None):
        if self.obstacles:
            raise TypeError(self.obstacles)
        return self.values


@pytest.mark.parametrize("obstacles", [["grad"], ["cuda"], ["bfloat16", "grad", "cuda"]])
def test_tensors_come_back_as_arrays(obstacles):
    X, Y = clouds(0).astype("f4"), clouds(1, low=0.4).astype("f4")
    model = RegularizedOTColorTransfer(Tensor(Y, obstacles), n_colors=20)
    (result,) = model.fit_transform([Tensor(X, obstacles)])
    assert_array_equal(result, RegularizedOTColorTransfer(Y, n_colors=20).fit_transform(X))


@pytest.mark.parametrize("name", ["bfloat16", "float16", "float32", "float64", "float8_e4m3fn"])
def test_real_tensors_with_gradients(name):
    torch = pytest.importorskip("torch")
    X = torch.tensor(clouds(0), requires_grad=True).to(getattr(torch, name)).permute(2, 0, 1)
    model = RegularizedOTColorTransfer(X.double() / 2, channel_axis=0)
    result = model.fit_transform(X)
    assert result.dtype == (name if name in np.sctypeDict else "float32")
    assert_allclose(result, X.detach().double() / 2, atol=0.01)
