"""What a fitted estimator and a result give away of the pictures that they came from."""

import os
import pickle
import stat
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skregot import OTBarycenterNormalizer as Normalizer
from skregot import RegularizedOTColorTransfer as Transfer
from skregot.io import imwrite, transfer_files
from tests.formats.files import save
from tests.pictures import difference, faded, photo
from tests.sweeps import sweep
from tests.test_stored import load

FACE = photo("astronaut", 160)


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from arrays_in(part)
    elif isinstance(value, dict) or hasattr(value, "__dict__"):
        yield from arrays_in([*getattr(value, "__dict__", value).values()])


def assert_no_picture(model):
    """In a picture's rows, however they are shaped, most neighbours are nearly equal."""
    for array in arrays_in(pickle.loads(pickle.dumps(model))):
        is_sample = array.ndim == 2 and array.shape[1] == 3 and len(array) > 500
        is_table = array.ndim < 2 or min(array.shape[-2:]) < 24 or array.shape[1] == 128  # SIFT's
        assert is_table
        if is_sample and not getattr(model, "_descriptors", None):
            assert abs(np.corrcoef(array[1:, 0], array[:-1, 0])[0, 1]) < 0.2


@pytest.mark.parametrize("options", sweep([{}, {"per_image": True}, {"match": "auto"}]), ids=str)
def test_a_transfer_keeps_the_references_colours_in_no_order(options):
    assert_no_picture(Transfer(n_colors=50, **options).fit(faded(FACE), FACE))


@pytest.mark.parametrize("match", sweep(["auto", "pixels", "overlap", "content"], 2))
def test_a_mosaic_keeps_no_detail_and_still_matches_new_pictures(match):
    model = Normalizer(match=match, n_colors=100, weights=(1, 0)).fit([FACE, FACE // 2])
    assert_no_picture(model)
    (positions, _, _), colors, _ = model._descriptors[0]["samples"]
    x, y = (positions * FACE.shape[1::-1]).astype(int).T
    blocks = (12 * positions).astype(int) @ (1, 12)
    details = [
        values - (np.bincount(blocks, values) / np.bincount(blocks))[blocks]
        for values in (colors.mean(axis=1), FACE[y, x].mean(axis=1))
    ]
    assert abs(np.corrcoef(details)[0, 1]) < 0.1
    (result,) = pickle.loads(pickle.dumps(model)).transform([faded(FACE)])
    assert difference(result, FACE).mean() < (4 if match == "content" else 1)


@pytest.mark.parametrize("name", ["auto, pixels", "normaliser, auto"])
def test_an_older_pickle_loses_its_pictures_when_it_is_saved_again(name):
    model = load("release-4.pickle")["models"][name]["model"]
    model.reference = None
    assert_no_picture(model)


def test_a_fitted_model_does_not_follow_the_callers_array():
    buffer = FACE.copy()
    model = Transfer(match="pixels", per_image=True, n_colors=30).fit(FACE // 2, buffer)
    before = model.transform(FACE // 2)
    buffer //= 3
    assert_array_equal(model.transform(FACE // 2), before)


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode_of(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


@pytest.mark.skipif(sys.platform == "win32", reason="needs modes")
@pytest.mark.parametrize(("mode", "expected"), [(0o600, 0o600), (0o440, 0o640), (0o777, 0o644)])
@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_a_result_is_no_more_readable_than_its_source(
    tmp_path, usual_umask, suffix, mode, expected
):
    source = save(tmp_path / f"a.{suffix}", FACE)
    reference = save(tmp_path / "b.png", photo("coffee"))
    source.chmod(mode)
    output, preview, copy = (tmp_path / f"{name}.{suffix}" for name in ("out", "preview", "copy"))
    save(output, FACE).chmod(0o644)
    transfer_files(source, reference, output, preview=preview, n_colors=9, force=True)
    transfer_files(source, reference, copy, strength=0, n_colors=9)
    imwrite(like := tmp_path / "like.png", FACE, like=source)
    assert [mode_of(path) for path in (output, preview, copy, like)] == [expected] * 4


@pytest.mark.skipif(sys.platform == "win32", reason="needs modes")
def test_a_preview_is_no_more_readable_than_the_reference_in_it(tmp_path, usual_umask, recolor):
    (reference := save(tmp_path / "b.png", FACE)).chmod(0o600)
    result = recolor(
        save(tmp_path / "a.png", FACE // 2), "out.png", reference, preview=tmp_path / "p.jpg"
    )
    assert (mode_of(result.output), mode_of(tmp_path / "p.jpg")) == (0o644, 0o600)
