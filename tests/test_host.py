"""skregot changes nothing in the process that hosts it."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import threadpoolctl

from skregot import solve_transport

SCRIPT = """
import gc, logging, os, signal, sys, threading, warnings
import numba, numpy as np, scipy.linalg, scipy.spatial, sklearn.pipeline
from numba.core import event
from numba.experimental import jitclass
from PIL import Image

def state():
    return (
        {kind: list(listeners) for kind, listeners in event._registered.items() if listeners},
        list(warnings.filters), np.geterr(), dict(os.environ), list(logging.root.handlers),
        signal.getsignal(signal.SIGINT), gc.get_threshold(), Image.MAX_IMAGE_PIXELS,
        threading.active_count(), np.random.get_state()[1].tolist(), sklearn.get_config(),
    )

before = state()
import skregot.io
from skregot import RegularizedOTColorTransfer
RegularizedOTColorTransfer("uniform").fit_transform(np.eye(3))
assert state() == before

@jitclass([("x", numba.float64)])
class Point:
    def __init__(self, x):
        self.x = x

print(Point(1.0).x)
"""


def test_other_peoples_numba_code_and_settings_are_left_alone():
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], text=True) == "1.0\n"


def blas_threads():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}


def test_blas_keeps_its_threads_during_and_after_overlapping_solves():
    X, Y = np.random.default_rng(0).random((2, 300, 3))
    seen = [before := blas_threads()]
    with ThreadPoolExecutor(2) as pool:
        solves = [
            pool.submit(solve_transport, X[:n], Y[:n], solver=solver)
            for n, solver in ((20, "interior-point"), (300, "auto"))
        ]
        while not solves[1].done():
            seen.append(blas_threads())
    assert all(threads == before for threads in [*seen, blas_threads()])


def test_a_workers_own_limit_still_works_after_a_solve():
    def limited():
        with threadpoolctl.threadpool_limits(1, "blas"):
            return blas_threads()

    solve_transport(*np.random.default_rng(0).random((2, 20, 3)), solver="interior-point")
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}
