"""Timing, memory and tables."""

import os
import subprocess
import sys
import time
import tracemalloc

from skregot._utils._memo import MEMOS
from skregot.color._map import _lattices, _own_lattices
from skregot.color._palette import _palettes


def timed(work, repeats=5, keep_memos=False):
    """Return the best time and the result. A run of over five seconds is not repeated."""
    best = float("inf")
    for _ in range(repeats):
        if not keep_memos:
            forget()
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
        if best > 5:
            break
    return best, result


def seconds_each(work, items):
    """Return the mean time for a stream of items, of which the first only warms up."""
    work(items[0])
    start = time.perf_counter()
    for item in items[1:]:
        work(item)
    return (time.perf_counter() - start) / (len(items) - 1)


def peak_bytes(work):
    """Return the most that Python and NumPy held at once. Our kernels' own arrays are small."""
    forget()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def forget():
    """Empty the caches that would let a repeat skip work."""
    for memo in (*MEMOS, _palettes, _lattices, _own_lattices):
        memo.clear()


# A child's peak counts its parent's size at the fork, so a small process goes between.
_LAUNCHER = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def run_python(*arguments, **environment):
    """Return the seconds and the peak resident megabytes of a new Python process."""
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, arguments)]
    seconds, peak = subprocess.check_output(command, env=os.environ | environment).split()
    return float(seconds), int(peak) / (1e6 if sys.platform == "darwin" else 1e3)


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print("|", " | ".join(map(_cell, cells)), "|", flush=True)


def _cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return str(value)
