"""This checkout beside that of an earlier release, whose path is the argument. They take turns."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

from benchmarks.measure import header, row, run_python
from benchmarks.photos import NAMES, pairs, palettes, photo
from benchmarks.solver import SETTINGS
from benchmarks.tiles import tiles

HERE = Path(__file__).parent
N_TURNS = 5


def commands(checkouts, scratch):
    source, reference, out = (Path(scratch, f"{name}.jpg") for name in "abc")
    Image.fromarray(photo("china")).save(source)
    Image.fromarray(photo("flower")).save(reference)
    transfer = "-P", "-m", "skregot", "transfer", source, reference, "-o", out, "--force"

    def seconds(k, cache):
        folders = {"PYTHONPATH": checkouts[k], "NUMBA_CACHE_DIR": f"{scratch}/{k}-{cache}"}
        # An installed package has its bytecode.
        bytecode = {"PYTHONPYCACHEPREFIX": f"{scratch}/bytecode", "PYTHONDONTWRITEBYTECODE": ""}
        return run_python(*transfer, **folders, **bytecode)[0]

    for k in (0, 1):
        seconds(k, "full")
    report("first `transfer`", [[seconds(k, turn) for k in (0, 1)] for turn in range(3)])
    report("a later one", [[seconds(k, "full") for k in (0, 1)] for _ in range(3 * N_TURNS)])


def calls(checkouts):
    """Time each job in a lasting process for each checkout, on new pictures in every turn."""
    command = [sys.executable, "-P", HERE / "release_worker.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    workers = [
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, **pipes)
        for path in checkouts
    ]

    def seconds(worker, *job):
        pickle.dump(job, worker.stdin)
        worker.stdin.flush()
        return pickle.load(worker.stdout)

    def compare(name, kind, turns, **options):
        for worker in workers:
            seconds(worker, kind, turns[0][:1], options)
        report(name, [[seconds(w, kind, turn, options) for w in workers] for turn in turns[1:]])

    views, reference = tiles(256, 304)
    # Short turns, since a machine's speed drifts within seconds.
    streams = [views[k : k + len(NAMES)] for k in range(0, 280, len(NAMES))]
    compare("a tile", "transfer", streams, reference=reference)
    compare("a tile, `partial`", "transfer", streams[:13], reference=reference, **SETTINGS["loose"])
    sets = [[views[300:]], *([views[k : k + 100]] for k in (0, 100, 200))]
    compare("normalising 100 tiles", "normalize", sets)
    problems = [palettes(pair) for pair in pairs(1) + pairs(2)]
    for name, settings in SETTINGS.items():
        compare(f"`solve_transport`, {name}", "solve", [problems] * (N_TURNS + 1), **settings)
    large = [palettes(pair, 4000) for pair in pairs()[::3]]
    compare("default, 4,000 colours", "solve", [problems, large], **SETTINGS["default"])
    for worker in workers:
        worker.communicate()


def report(name, turns):
    ours, theirs = np.mean(turns, axis=0)
    row(name, ours, theirs, theirs / ours)


if __name__ == "__main__":
    both = [str(HERE.parent.resolve()), str(Path(sys.argv[1]).resolve())]
    header("job", "this, seconds", "the release", "times as fast")
    with TemporaryDirectory() as folder:
        commands(both, folder)
    calls(both)
