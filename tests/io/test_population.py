"""match="population", on files."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skregot import OTBarycenterNormalizer
from skregot._cli import main
from skregot.io import imread
from tests.datasets import fruits, photographed
from tests.formats.files import save
from tests.pictures import difference, exposed

CLEAN = fruits(12)[0]
CAST = photographed(CLEAN)


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dim = exposed(CLEAN, (0.6, 0.7, 0.8), 1)
    for name, images in {"cast": CAST, "dim": dim, "good": fruits(9, seed=5)[0]}.items():
        (tmp_path / name).mkdir()
        for k, image in enumerate(images):
            save(tmp_path / name / f"{k}.png", image)


def results_of(command):
    assert main([*command.split(), "-o", "out", "--match", "population"]) == 0
    return np.array([imread(f"out/{k}.png") for k in range(len(CLEAN))])


@pytest.mark.parametrize(
    "arguments",
    [
        "cast good --pool-reference --kappa auto",
        "dim good --pool-reference --one-map",
        "dim good/0.png",
    ],
)
def test_transfer_removes_the_camera(arguments):
    assert difference(results_of(f"transfer {arguments}"), CLEAN).mean() < 2.5


def test_normalize_gives_what_the_estimator_does_and_luts_that_agree():
    results = results_of("normalize cast --lut luts")
    assert_array_equal(results, OTBarycenterNormalizer(match="population").fit_transform(CAST))
    assert main(["apply", "luts/3.cube", "cast/3.png", "-o", "applied.png"]) == 0
    assert difference(imread("applied.png"), results[3]).max() <= 1
