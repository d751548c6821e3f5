"""Rows of flattened images, with `image_shape` and without it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_digits

from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer
from tests.pictures import clouds, photo, pixels

LOOK = photo("china", 48)
STACK = np.array([photo("astronaut", 24)[:20] // k for k in (1, 2, 3, 4)])
ROWS = STACK.reshape(4, -1)
LABELS = 0, 1, 0, 1  # which make the images a dataset, as `image_shape` does their rows


@pytest.fixture(params=["transfer", "normalizer"])
def make(request):
    def model(reference=LOOK, **more):
        if request.param == "transfer":
            return RegularizedOTColorTransfer(reference, regrain=1, **more)
        return OTBarycenterNormalizer(regrain=1, **more)

    return model


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("arrange", "shape", "axis"),
    [
        (lambda x: x, (20, 24, 3), -1),
        (lambda x: x, [-1, 24, 3], 2),
        (lambda x: np.moveaxis(x, -1, -3), (3, 20, 24), 0),
        (lambda x: x[..., 0], (20, 24), -1),
        (lambda x: x[..., 0], (20, 24), None),
    ],
)
def test_rows_give_the_result_of_their_images(make, arrange, shape, axis):
    stack, look = arrange(STACK), arrange(LOOK)
    stack_axis = None if len(shape) == 2 else 1 if axis == 0 else -1
    expected = make(look, channel_axis=stack_axis).fit_transform(stack, LABELS)
    model, rows = make(look, image_shape=shape, channel_axis=axis), stack.reshape(4, -1)
    assert_array_equal(model.fit_transform(rows), expected.reshape(4, -1))
    assert model.n_features_in_ == len(model.get_feature_names_out()) == rows.shape[1]
    model = pickle.loads(pickle.dumps(model))
    assert_array_equal(model.transform(rows[1:2]), expected[1:2].reshape(1, -1))
    assert_array_equal(model.transform(stack), expected)
    assert model.score(rows) == model.score(stack)
    assert_array_equal(model.fit(stack).transform(rows), expected.reshape(4, -1))


def test_dataframes_lists_masks_and_out(make):
    model = make(image_shape=(3, 20, 24), channel_axis=0, reference=LOOK.transpose(2, 0, 1))
    expected = model.fit_transform(ROWS)
    assert_array_equal(model.fit_transform(ROWS.tolist()), expected)
    masked = np.ma.masked_less(ROWS, 9)
    assert_array_equal(model.fit_transform(masked).data[masked.mask], ROWS[masked.mask])
    table = pd.DataFrame(ROWS, index=list("abcd")).add_prefix("pixel")
    result = model.set_output(transform="pandas").fit_transform(table)
    pd.testing.assert_frame_equal(result, pd.DataFrame(expected, table.index, table.columns))
    with pytest.raises(ValueError, match="feature names"):
        model.transform(table.iloc[:, ::-1])


def test_rows_are_written_to_an_out_of_any_order():
    model = RegularizedOTColorTransfer(LOOK, image_shape=(20, 24, 3)).fit(ROWS)
    model.transform(ROWS, out=(out := np.zeros_like(ROWS, order="F")))
    assert_array_equal(out, model.transform(ROWS))


@pytest.mark.parametrize(
    ("reference", "images"),
    [
        (ROWS[0], STACK[0]),
        (pd.Series(ROWS[0]), STACK[0]),
        (ROWS[:2], STACK[:2]),
        (list(ROWS[:2]), STACK[:2]),
        (pixels(LOOK), LOOK),
    ],
)
def test_the_reference_may_be_rows_too(reference, images):
    result = RegularizedOTColorTransfer(reference, image_shape=(20, 24, 3)).fit_transform(ROWS)
    assert_array_equal(
        result, RegularizedOTColorTransfer(images).fit_transform(STACK, LABELS).reshape(4, -1)
    )


def test_grey_rows_take_the_luma_of_a_colour_reference():
    result = RegularizedOTColorTransfer(LOOK, image_shape=(20, 24)).fit_transform(ROWS[:, ::3])
    assert_array_equal(
        result.ravel(),
        RegularizedOTColorTransfer(LOOK).fit_transform(STACK[..., :1], LABELS).ravel(),
    )


@pytest.mark.parametrize(
    ("X", "more", "message"),
    [
        (np.zeros((2, 3072)), {"image_shape": (32, 32)}, r"needs 1024.*such as \(32, 32, 3\)"),
        (ROWS, {"image_shape": (7, -1)}, "1440 features"),
        (ROWS[0], {"image_shape": (20, 24, 3)}, r"reshape\(1, -1\)"),
        (ROWS, {"image_shape": (3, 20, 24), "channel_axis": 1}, "Use 0"),
        *(
            (ROWS, {"image_shape": s}, "shape of one image")
            for s in (9, "ab", (0, 9), (-1, -1), (2.0, 3), (4, 20, 24, 3))
        ),
    ],
)
def test_a_wrong_image_shape_is_explained(make, X, more, message):
    with pytest.raises(ValueError, match=message):
        make(**more).fit(X)


def test_channels_first_in_rows_get_their_own_advice():
    with pytest.raises(ValueError, match="channel_axis=0"):
        OTBarycenterNormalizer(image_shape=(3, 20, 24), n_colors=9).fit(ROWS)


@pytest.mark.parametrize(
    ("columns", "shape"),
    [(3072, r"\(32, 32, 3\)"), (784, r"\(28, 28\)"), (2914, r"\(height, width, channels\)")],
)
def test_wide_rows_are_told_of_image_shape_and_not_of_kmeans(make, columns, shape):
    with pytest.raises(ValueError, match=f"image_shape={shape}") as refusal:
        make().fit(np.random.default_rng(0).random((20, columns)))
    assert "KMeans" not in str(refusal.value)


@pytest.mark.parametrize("arrange", [np.asarray, pd.DataFrame, lambda rows: rows[:4]])
def test_small_images_that_pass_for_channels_are_told_too(arrange):
    X = arrange(load_digits().data)
    for model in OTBarycenterNormalizer(), RegularizedOTColorTransfer(LOOK):
        with pytest.raises(ValueError, match=r"image_shape=\(8, 8\)"):
            model.fit(X)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_bands", [16, 48, 64])
def test_spectra_are_not_taken_for_images(n_bands):
    spectra = clouds(0, (400, n_bands, 1))[..., 0]
    assert OTBarycenterNormalizer(n_colors=9).fit(spectra).n_features_in_ == n_bands
