"""Times the jobs that `release.py` sends, with whichever skregot is on the path."""

import pickle
import sys
import time

from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer, solve_transport

JOBS = {
    "transfer": lambda tile, **options: RegularizedOTColorTransfer(**options).fit_transform(tile),
    "normalize": lambda tiles: OTBarycenterNormalizer().fit_transform(tiles),
    "solve": lambda problem, **options: solve_transport(**problem, **options, tol=1e-3),
}

if __name__ == "__main__":
    while sys.stdin.buffer.peek():
        kind, items, options = pickle.load(sys.stdin.buffer)
        start = time.perf_counter()
        for item in items:
            JOBS[kind](item, **options)
        pickle.dump((time.perf_counter() - start) / len(items), sys.stdout.buffer)
        sys.stdout.flush()
