"""Each mode on a busy machine, as it comes and with OPENBLAS_NUM_THREADS=1. Name modes to pick."""

import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from benchmarks.known import tone_curve
from benchmarks.measure import forget, header, row
from benchmarks.photos import NAMES, photo
from benchmarks.survey import survey
from benchmarks.uneven import vignette
from skregot import OTBarycenterNormalizer as Normalizer
from skregot import RegularizedOTColorTransfer as Transfer
from skregot import solve_transport
from skregot.metrics import correspondence_scorer

N_TURNS, LEAST_SECONDS = 3, 1.0  # for each mode and load, and of work in a turn
LOADS = "twice at once", "two jobs", "beside a thread"


@cache
def modes():
    photos, rng = [photo(name) for name in NAMES], np.random.default_rng(0)
    truth, other = photo("coffee"), photo("china")
    toned, dark, frames = tone_curve(truth)[0], vignette(truth)[0], survey(2, 2)[0]
    left, right = toned[:, :300], truth[:, 300:]
    pan = [(truth[:216, 4 * k :][:, :384] * rng.uniform(0.8, 1)).astype("u1") for k in range(16)]
    points = rng.random((2, 200, 3))
    mixes = {d: rng.dirichlet((1, 1, 1), d).T / 255 for d in (12, 60)}
    bands = {  # with noise, so that their covariance has full rank
        d: [own[:200, :200] @ mix + rng.uniform(0, 0.01, (200, 200, d)) for own in (truth, dark)]
        for d, mix in mixes.items()
    }
    return {
        "palette": lambda: Transfer(other).fit(toned).score(toned),
        "regrain": lambda: Transfer(other, regrain=1, lightness=0.5).fit_transform(toned),
        "1,000 colours": lambda: Transfer(other, n_colors=1000).fit_transform(toned),
        "60 bands": lambda: Transfer(bands[60][0]).fit_transform(bands[60][1]),
        "12 bands, local": lambda: Transfer(bands[12][0], match="pixels", local=1).fit(
            bands[12][1]
        ),
        "per_image": lambda: Transfer(other, per_image=True).fit_transform(pan),
        "range": lambda: Transfer(truth, match="range").fit(toned).score(toned),
        "pixels": lambda: Transfer(truth, match="pixels").fit_transform(toned),
        "local": lambda: Transfer(truth, match="pixels", local=1).fit_transform(dark),
        "overlap": lambda: Transfer(truth[:, 150:], match="overlap").fit_transform(left),
        "content": lambda: Transfer(right, match="content").fit_transform(left),
        "scorer": lambda: correspondence_scorer(left, right)(Transfer(right).fit(left), left),
        "barycenter": lambda: Normalizer().fit_transform(photos[:4]),
        "mosaic": lambda: Normalizer(match="overlap").fit(frames[1:]).transform(frames),
        "mosaic, local": lambda: Normalizer(match="overlap", local=1).fit_transform(frames),
        "set by content": lambda: Normalizer(match="content").fit_transform([left, right, dark]),
        "window, local": lambda: Normalizer(window=7, local=1).fit_transform(pan),
        "interior point": lambda: solve_transport(*points, solver="interior-point"),
    }


def repeated(work, count):
    for _ in range(count):
        forget()
        work()


def serve():
    """Answer each line of a mode, a count and a load with the seconds that it took."""
    warnings.simplefilter("ignore")
    with ThreadPoolExecutor(1) as pool:
        for line in sys.stdin:
            name, count, load = line.strip().split(";")
            job, stop, start = (modes()[name], int(count)), threading.Event(), time.perf_counter()
            if load == "two jobs":
                helper = pool.submit(repeated, *job)
            else:  # an idle thread, as a notebook has
                helper = pool.submit(stop.wait if load == "beside a thread" else stop.set)
            repeated(*job)
            stop.set()
            helper.result()
            print(time.perf_counter() - start, flush=True)


def workers(**environment):
    """Start two processes that `serve`."""
    plain = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    command = [sys.executable, "-c", "from benchmarks.busy import serve; serve()"]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return [subprocess.Popen(command, env=plain | environment, **options) for _ in range(2)]


def seconds(pair, name, count, load):
    """Two jobs are threads of one process. The other loads run in two processes at once."""
    running = pair[:1] if load == "two jobs" else pair
    for worker in running:
        print(f"{name};{count};{load}", file=worker.stdin, flush=True)
    return max(float(worker.stdout.readline()) for worker in running)


if __name__ == "__main__":
    both = workers(), workers(OPENBLAS_NUM_THREADS="1")
    header("time / that with one BLAS thread", *LOADS)
    for name in sys.argv[1:] or modes():
        once = [seconds(pair, name, 1, LOADS[0]) for pair in 2 * both][-1]
        count, ratios = int(LEAST_SECONDS / once) + 1, []
        for load in LOADS:
            turns = [[seconds(pair, name, count, load) for pair in both] for _ in range(N_TURNS)]
            ratios.append(f"{np.divide(*np.sum(turns, axis=0)):.2f}")
        row(name, *ratios)
    for worker in (*both[0], *both[1]):
        worker.communicate()
