"""Small pictures: a stream of different tiles beside the peers."""

import time
from functools import partial

import numpy as np
from joblib import Parallel, delayed

from benchmarks.measure import forget, header, row, seconds_each
from benchmarks.methods import METHODS
from benchmarks.photos import NAMES, enlarged, photo

SIDES = 256, 512, 1024, 2048
N_TILES = 28
COMPARED = "skregot", "skregot, quick", "color-matcher mkl", "match_histograms"


def tiles(side, count=N_TILES):
    """Return different views of the photographs, and a reference of the same size."""
    rng = np.random.default_rng(0)
    scenes = [enlarged(photo(name), (2 * side, 3 * side // 2)) for name in NAMES]
    corners = rng.integers(0, (side // 2, side), (count, 2))
    views = [
        scenes[k % len(scenes)][y:, x:][:side, :side].copy() for k, (y, x) in enumerate(corners)
    ]
    return views, enlarged(photo("coffee"), (side, side))


def seconds_a_tile(method, views, reference):
    forget()
    return seconds_each(lambda view: method(view, reference), [reference[::-1] // 2, *views])


def by_size():
    header("side, pixels", *(f"{name}, ms" for name in COMPARED))
    for side in SIDES:
        stream = tiles(side, N_TILES if side < 1024 else 7)
        best = (min(seconds_a_tile(METHODS[name], *stream) for _ in range(2)) for name in COMPARED)
        row(side, *(1000 * seconds for seconds in best))


def across_cores():
    header("256-pixel tiles a second", "one process", "all cores", "ratio")
    views, reference = tiles(256, 4 * N_TILES)
    for name in COMPARED[:2]:
        work, rates = partial(METHODS[name], n_jobs=1), []
        for n_jobs in (1, -1):
            with Parallel(n_jobs, batch_size=8) as parallel:
                parallel(delayed(work)(view // 2, reference) for view in views[:32])
                start = time.perf_counter()
                parallel(delayed(work)(view, reference) for view in views)
                rates.append(len(views) / (time.perf_counter() - start))
        row(name, *rates, rates[1] / rates[0])


if __name__ == "__main__":
    by_size()
    across_cores()
