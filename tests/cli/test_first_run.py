"""The command on an empty cache, and what it imports on a full one."""

import os
import subprocess
import sys

import pytest
from numpy.testing import assert_array_equal

from skregot import RegularizedOTColorTransfer
from skregot.io import imread, imwrite
from tests.pictures import photo

SOURCE, REFERENCE = photo("chelsea", 256), photo("china", 256)
COMMAND = """
import atexit, sys
from skregot._cli import run_and_exit
atexit.register(lambda: print(*sys.modules))
run_and_exit()
"""


@pytest.fixture
def transfer(tmp_path):
    imwrite(tmp_path / "a.png", SOURCE)
    imwrite(tmp_path / "b.png", REFERENCE)

    def run(**environment):
        arguments = "transfer", "a.png", "b.png", "-o", "c.png", "--force"
        command = [sys.executable, "-c", COMMAND, *arguments]
        options = {"capture_output": True, "text": True, "check": True}
        return subprocess.run(command, cwd=tmp_path, env=os.environ | environment, **options)

    return run


@pytest.mark.slow
def test_a_first_run_says_in_one_line_that_it_compiles(transfer, tmp_path):
    cache = tmp_path / "cache"
    (line,) = transfer(NUMBA_CACHE_DIR=str(cache)).stderr.splitlines()
    assert "compiling for this machine" in line
    expected = RegularizedOTColorTransfer(REFERENCE).fit_transform(SOURCE)
    assert_array_equal(imread(tmp_path / "c.png"), expected)
    # One version of each kernel.
    assert len([*cache.rglob("*.nbc")]) == len([*cache.rglob("*.nbi")]) > 0
    assert transfer(NUMBA_CACHE_DIR=str(cache)).stderr == ""


def test_a_later_run_imports_nothing_that_only_other_jobs_need(transfer):
    transfer()
    slow = {"sklearn", "scipy.spatial", "av", "cv2", "matplotlib", "pillow_heif", "tifffile"}
    imported = set(transfer().stdout.split())
    assert "scipy.sparse" in imported
    assert not slow & imported
