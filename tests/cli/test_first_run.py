"""The command on an empty cache, and what it imports on a full one."""

import os
import subprocess
import sys

import pytest
from numpy.testing import assert_array_equal

from skregot import RegularizedOTColorTransfer
from skregot._cli import _first_run
from skregot._utils import _compiling, _parallel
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
def test_a_first_run_compiles_only_what_it_needs(transfer, tmp_path):
    cache = tmp_path / "cache"
    assert "compiling for this machine" in transfer(NUMBA_CACHE_DIR=str(cache)).stderr
    expected = RegularizedOTColorTransfer(REFERENCE).fit_transform(SOURCE)
    assert_array_equal(imread(tmp_path / "c.png"), expected)
    # One version of each kernel, so the warm-up has the types of a real fit.
    assert (
        len([*cache.rglob("*.nbc")]) == len([*cache.rglob("*.nbi")]) == _compiling._IN_A_FIRST_FIT
    )
    assert transfer(NUMBA_CACHE_DIR=str(cache)).stderr == ""


def test_a_later_run_imports_nothing_that_only_other_jobs_need(transfer):
    transfer()
    slow = {"joblib", "sklearn", "scipy.linalg", "scipy.spatial", "numba.np.linalg"}
    slow |= {"av", "cv2", "matplotlib", "pillow_heif", "tifffile"}  # extras, which may be missing
    imported = set(transfer().stdout.split())
    if "scipy.sparse.linalg" in imported:  # which older SciPy imports with scipy.sparse
        slow.remove("scipy.linalg")
    assert "scipy.sparse" in imported
    assert not slow & imported


def test_progress_is_reported_now_and_then(monkeypatch, caplog):
    compiling = _compiling.Compiling()
    for seconds, compiling.n_ready in ((0, 0), (1, 2), (2, 5), (9, 30)):
        monkeypatch.setattr(_compiling.time, "monotonic", lambda now=seconds: now)
        compiling.begin()
    assert [message.removeprefix("skregot: compiling") for message in caplog.messages] == [
        " for this machine; later runs reuse the result.",
        ": 5 of about 23 routines are ready.",
        ": 30 routines are ready.",
    ]


@pytest.mark.parametrize(("n_cores", "n_helpers"), [(1, 0), (8, 1)])
def test_the_helper_starts_once_and_ends_with_the_command(monkeypatch, n_cores, n_helpers):
    helpers, start = [], _first_run._helper
    monkeypatch.setattr(_parallel, "_cpu_count", lambda: n_cores)
    monkeypatch.setattr(_first_run, "_HELPER", "import time; time.sleep(600)")
    monkeypatch.setattr(_first_run, "_helper", lambda: helpers.append(start()) or helpers[-1])
    with pytest.raises(KeyboardInterrupt), _first_run.second_compiler():
        _compiling.compiling.on_compile("skregot.color._lut")
        assert not helpers
        _compiling.compiling.on_compile("skregot.color._kmeans")
        assert _compiling.compiling.on_compile is None
        raise KeyboardInterrupt
    assert [helper.poll() is None for helper in helpers] == [False] * n_helpers
