"""match="range" and the slides preset, on files."""

import numpy as np
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.tissue import GLASS, psnr, restained, tissue
from skregot import PRESETS, OTBarycenterNormalizer, RegularizedOTColorTransfer
from skregot._cli import main
from skregot.io import _file_frame, imread, transfer_files
from tests.formats.files import save

STROMA, LYMPHOCYTES = tissue(0, nuclei=0.04), tissue(1, nuclei=0.55)


def test_both_commands_give_what_the_estimators_do(tmp_path):
    tiles = [restained(STROMA, 0), LYMPHOCYTES]
    paths = [str(save(tmp_path / f"{k}.png", tile)) for k, tile in enumerate(tiles)]
    assert main(["transfer", *paths, "-o", str(tmp_path / "out.png"), "--preset", "slides"]) == 0
    expected = RegularizedOTColorTransfer(tiles[1], **PRESETS["slides"]).fit_transform(tiles[0])
    assert_array_equal(imread(tmp_path / "out.png"), expected)
    assert psnr(expected, STROMA) > 32

    assert main(["normalize", *paths, "-o", str(tmp_path / "even"), "--match", "range"]) == 0
    for k, expected in enumerate(OTBarycenterNormalizer(match="range").fit_transform(tiles)):
        assert_array_equal(imread(tmp_path / f"even/{k}.png"), expected)


def test_a_small_biopsy_is_found_on_a_slide_of_tinted_glass(tmp_path, monkeypatch):
    monkeypatch.setattr(_file_frame, "_WHOLE_BYTES", 1)
    monkeypatch.setattr(_file_frame, "_SAMPLED_PIXELS", 1)
    slide = np.tile(restained(tissue(2, nuclei=0, eosin=0), 0), (12, 12, 1))
    slide[512:640, 256:384] = restained(STROMA, 0)
    tifffile.imwrite(tmp_path / "slide.tif", slide, tile=(128, 128))
    reference = save(tmp_path / "reference.png", LYMPHOCYTES)
    transfer_files(tmp_path / "slide.tif", reference, tmp_path / "out.tif", **PRESETS["slides"])
    result = imread(tmp_path / "out.tif")
    assert psnr(result[512:640, 256:384], STROMA) > 32
    assert_allclose(result[:500].mean(axis=(0, 1)), GLASS, atol=1.5)
