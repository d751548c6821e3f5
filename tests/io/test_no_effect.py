"""An option or a job that did nothing says so."""

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer
from skregot._cli import main
from skregot.io import apply_files, imread, normalize_files, write_cube
from tests.formats.files import save
from tests.formats.stacks import write_images
from tests.pictures import difference, photo
from tests.sweeps import sweep

_rng = np.random.default_rng(0)
_TISSUE = gaussian_filter(_rng.normal(size=(10, 96, 96)), (1, 2, 2))
EVEN = (130 + 30 * _TISSUE / _TISSUE.std()).astype(np.uint8)
SECTIONS = (EVEN * _rng.uniform(0.7, 1.1, (10, 1, 1))).astype(np.uint8)


@pytest.fixture
def picture(tmp_path, source):
    return save(tmp_path / "in.png", source)


@pytest.mark.parametrize("n_positions", sweep([1, 2]))
def test_each_frame_gives_each_slice_a_map(tmp_path, recolor, n_positions):
    stack = write_images(tmp_path / "z.ome.tif", [(SECTIONS, "ZYX")] * n_positions)
    first = save(tmp_path / "first.png", SECTIONS[0, ..., None])
    result = recolor(stack, "out.ome.tif", first, each_frame=True, preview=tmp_path / "p.png")
    means = tifffile.imread(result.output, series=n_positions - 1).mean(axis=(1, 2))
    assert SECTIONS.mean(axis=(1, 2)).std() > 10
    assert np.abs(means - SECTIONS[0].mean()).max() < 1
    assert not result.warnings


def test_a_reference_of_as_many_slices_is_paired_by_slice(tmp_path, recolor):
    source, reference = (
        write_images(tmp_path / f"{k}.ome.tif", [(stack[:4], "ZYX")])
        for k, stack in enumerate([EVEN, SECTIONS])
    )
    result = recolor(source, "out.ome.tif", reference, each_frame=True, match="pixels")
    assert difference(tifffile.imread(result.output), SECTIONS[:4]).mean() < 1


@pytest.mark.parametrize(
    "options", [{"each_frame": True}, {"nodata": -9999}, {"data_range": 4095}], ids=str
)
def test_an_option_that_a_file_leaves_without_effect_is_named(recolor, picture, options):
    (warning,) = recolor(picture, **options).warnings
    assert f"{next(iter(options))} has no effect" in warning.replace("-", "_")


def test_an_option_that_a_batch_leaves_without_effect_is_named(tmp_path, recolor, picture):
    with pytest.warns(UserWarning, match="pool_reference has no effect"):
        recolor(picture, pool_reference=True)
    write_cube(lut := tmp_path / "a.cube", np.array([[0.0], [1.0]]))
    with pytest.warns(UserWarning, match="data_range has no effect"):
        apply_files(picture, lut, tmp_path / "applied.png", data_range=4095)


def test_a_picture_with_nothing_to_match_is_named(tmp_path, recolor, picture, capsys):
    white = save(tmp_path / "white.png", np.full((40, 40, 3), 255, np.uint8))
    assert "nothing to match" in recolor(white, background="white").warnings[0]
    assert not main(f"normalize {picture} -o {tmp_path / 'alone.png'} --n-colors 30".split())
    assert "only picture" in capsys.readouterr().err


def test_a_window_that_changes_nothing_says_so(tmp_path):
    unrelated = [photo(name)[:64, :64] for name in ("coffee", "china", "astronaut", "chelsea")]
    with pytest.warns(UserWarning, match="no flicker"):
        results = OTBarycenterNormalizer(window=3).fit_transform(unrelated)
    assert np.array_equal(results, unrelated)
    still = write_images(tmp_path / "t.ome.tif", [(EVEN[[0] * 5], "TYX")])
    (result,) = normalize_files(still, tmp_path / "out.ome.tif", window=3)
    assert "no flicker" in result.warnings[0]


def test_a_percentage_gets_a_warning_unless_it_has_its_sign(
    tmp_path, picture, reference_file, capsys
):
    def run(strength):
        out = tmp_path / f"{strength}.png"
        line = f"transfer {picture} {reference_file} -o {out} --n-colors 30 --strength {strength}"
        assert not main(line.split())
        return imread(out), capsys.readouterr().err

    assert run("50")[1].count("For 50%, give 0.5") == 1
    assert run("2")[1] == ""
    assert np.array_equal(run("50%")[0], run("0.5")[0])


@pytest.mark.parametrize("name", sweep(["strength", "lightness", "regrain"]))
def test_a_percentage_gets_a_warning_after_the_fit_too(source, reference, name):
    model = RegularizedOTColorTransfer(reference, n_colors=30).fit(source).set_params(**{name: 80})
    with pytest.warns(UserWarning, match=f"{name} is a fraction"):
        model.transform(source)
