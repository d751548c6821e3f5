"""skregot changes nothing in the process that hosts it."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

from skregot import solve_transport
from skregot._numba import _scope
from skregot._numba._scope import compute_scope

SCRIPT = """
import gc, io, logging, multiprocessing, os, signal, sys, threading, warnings
import numba, numpy as np, scipy.linalg, scipy.spatial, sklearn.pipeline
from numba.core import event
from numba.experimental import jitclass
from PIL import Image

def state():
    return (
        {kind: list(listeners) for kind, listeners in event._registered.items() if listeners},
        list(warnings.filters), np.geterr(), dict(os.environ), list(logging.root.handlers),
        signal.getsignal(signal.SIGINT), gc.get_threshold(), Image.MAX_IMAGE_PIXELS,
        np.random.get_state()[1].tolist(), sklearn.get_config(),
    )

before = state()
from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer, solve_barycenter
from skregot._cli import main
from skregot.io import imwrite, normalize_files, transfer_files

pictures = np.random.default_rng(0).integers(0, 255, (2, 8, 8, 3), np.uint8)
imwrite("a.png", pictures[0])
imwrite("b.png", pictures[1])
RegularizedOTColorTransfer("uniform").fit_transform(np.eye(3))
sys.stderr, stderr = io.StringIO(), sys.stderr
sys.stderr.isatty = lambda: True
try:
    for n_jobs, progress in ((None, False), (2, True)):
        options = {"n_colors": 9, "n_jobs": n_jobs, "progress": progress, "force": True}
        results = transfer_files(["a.png", "b.png"], "b.png", "out", **options)
        results += normalize_files(["a.png", "b.png"], "out", **options)
        assert [result.error for result in results] == [None] * 4
        OTBarycenterNormalizer(n_colors=9, n_jobs=n_jobs).fit_transform(pictures)
        solve_barycenter(pictures[:, 0], n_jobs=n_jobs)
        if not progress:  # tqdm's bars and joblib's pools change these, but are not the default
            assert threading.active_count() == 1
            assert multiprocessing.get_start_method(allow_none=True) is None
    assert main(["normalize", "a.png", "b.png", "-o", "other", "--n-colors", "9"]) == 0
    assert "Recolouring" in sys.stderr.getvalue()
finally:
    sys.stderr = stderr
assert state() == before, (state(), before)

@jitclass([("x", numba.float64)])
class Point:
    def __init__(self, x):
        self.x = x

print(Point(1.0).x)
"""


def test_fits_and_file_jobs_leave_threads_settings_and_other_numba_code_alone(tmp_path):
    command = [sys.executable, "-c", SCRIPT]
    assert subprocess.check_output(command, text=True, cwd=tmp_path) == "1.0\n"


def blas_threads():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """A parallel run of the tests has one, which could not show a limit."""
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield


@pytest.mark.usefixtures("two_blas_threads")
@pytest.mark.parametrize("leaves_first", [0, 1])
def test_blas_has_one_thread_in_a_call_and_its_own_again_after_calls_that_overlap(leaves_first):
    before = blas_threads()
    own_call, other_call = compute_scope(), compute_scope()
    with ThreadPoolExecutor(1) as other_thread:
        own_call.__enter__()
        other_thread.submit(other_call.__enter__).result()
        during = _scope._thread_pools().select(user_api="blas").info()
        exits = [
            lambda: own_call.__exit__(None, None, None),
            lambda: other_thread.submit(other_call.__exit__, None, None, None).result(),
        ]
        exits.pop(leaves_first)()
        exits.pop()()
    assert {library["num_threads"] for library in during} == {1}
    assert blas_threads() == before


@pytest.mark.usefixtures("two_blas_threads")
def test_blas_has_its_threads_again_after_an_error():
    before = blas_threads()
    with pytest.raises(ValueError, match="dimensions"):
        solve_transport(np.eye(2), np.eye(3))
    assert blas_threads() == before


def test_a_workers_own_limit_still_works_after_a_solve():
    def limited():
        with threadpoolctl.threadpool_limits(1, "blas"):
            return blas_threads()

    solve_transport(*np.random.default_rng(0).random((2, 20, 3)), solver="interior-point")
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}


IDLE_BLAS = """
import time, numpy as np, scipy.linalg, threadpoolctl
from skregot import RegularizedOTColorTransfer as Transfer, solve_transport
from tests.pictures import photo, vignetted

def on_other_threads():
    time.sleep(0.3)  # until BLAS's threads have stopped spinning
    return time.process_time() - time.thread_time()

threadpoolctl.threadpool_limits(2, "blas")
truth, points = photo("coffee", 400), np.random.default_rng(0).random((2, 150, 3))
dark, before = vignetted(truth, 0.2), on_other_threads()
for options in ({"match": "pixels", "local": 1}, {"match": "content"}, {"n_colors": 900}):
    Transfer(truth, n_jobs=1, **options).fit_transform(dark)
solve_transport(*points, solver="interior-point")
print(on_other_threads() - before)
"""


@pytest.mark.slow
def test_blas_threads_are_never_woken():
    root = Path(__file__).parents[1]
    assert float(subprocess.check_output([sys.executable, "-c", IDLE_BLAS], cwd=root)) < 0.01
