"""Small pictures: streams of different tiles, and datasets of them, beside the peers."""

import os
from contextlib import ExitStack
from functools import partial
from itertools import cycle, product
from pathlib import Path
from tempfile import TemporaryDirectory

import joblib
import numpy as np
from PIL import Image

from benchmarks.measure import forget, header, row, run_python, seconds_each, timed
from benchmarks.methods import METHODS
from benchmarks.photos import NAMES, enlarged, photo
from skregot import OTBarycenterNormalizer
from skregot import RegularizedOTColorTransfer as Transfer

SIDES, SMALL_SIDES = (256, 512, 1024, 2048), (32, 96, 224)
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


def thumbnails(side, count):
    """Return random crops of the photographs, resized, as an array."""
    rng, scenes = np.random.default_rng(0), [Image.fromarray(photo(name)) for name in NAMES]
    images = np.empty((count, side, side, 3), np.uint8)
    for image, scene in zip(images, cycle(scenes)):
        width = rng.uniform(0.5, 1) * min(scene.size)
        corner = rng.uniform(0, np.subtract(scene.size, width))
        image[...] = scene.resize((side, side), box=(*corner, *(corner + width)))
    return images


def transfer(images, reference, **more):
    labels = np.arange(len(images)) % 2
    return Transfer(reference, **{"n_jobs": -1} | more).fit_transform(images, labels)


def normalizer(images, reference):
    return OTBarycenterNormalizer(n_jobs=-1).fit_transform(images, np.arange(len(images)) % 2)


def loop(method):
    """A peer gets one reference, which takes it least time."""
    return lambda images, references: [METHODS[method](image, references[0]) for image in images]


def datasets():
    """The methods take turns, since a machine's speed drifts. The first turn only warms up."""
    methods = {
        "the transfer": transfer,
        "with one job": partial(transfer, n_jobs=1),
        "the normaliser": normalizer,
        **{name: loop(name) for name in COMPARED[2:]},
    }
    header("side, pixels", *(f"{name}, ms" for name in methods), '`match="palette"`, ms')
    for side in SMALL_SIDES:
        references, *turns = np.split(thumbnails(side, 4016), range(16, 4016, 1000))
        seconds = [
            [timed(partial(method, turn, references), 1)[0] for method in methods.values()]
            for turn in turns
        ]
        by_palette, _ = timed(partial(transfer, turns[0][:100], references, match="palette"), 2)
        row(side, *np.mean(seconds[1:], axis=0), 10 * by_palette)


def run_large(method, side, count, backend):
    images = thumbnails(side, count)
    with ExitStack() as stack:
        if backend == "dask":
            from distributed import Client

            stack.enter_context(Client(n_workers=2, dashboard_address=None))
        stack.enter_context(joblib.parallel_config(backend))
        globals()[method](images[:200], images[:16])
        seconds, _ = timed(partial(globals()[method], images, images[:16]), 1)
    Path(os.environ["SECONDS_FILE"]).write_text(str(seconds))


def large_datasets():
    header("method", "side", "images", "backend", "ms an image", "peak MB beyond input and output")
    with TemporaryDirectory() as folder:
        path = Path(folder, "seconds")
        sizes = product(("transfer", "normalizer"), (32, 96), (2000, 20_000), ("threading", "dask"))
        for job in sizes:
            code = f"from benchmarks.tiles import run_large; run_large{job}"
            _, peak = run_python("-c", code, SECONDS_FILE=str(path))
            _, side, count, _ = job
            row(*job, 1000 * float(path.read_text()) / count, peak - 6e-6 * count * side**2)


if __name__ == "__main__":
    by_size()
    datasets()
    large_datasets()
