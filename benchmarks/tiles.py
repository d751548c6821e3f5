"""Small pictures: streams of different tiles, and datasets of them, beside the peers."""

import os
from functools import partial
from itertools import cycle, product
from pathlib import Path
from tempfile import TemporaryDirectory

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


def per_image(images, reference, n_jobs=-1):
    return Transfer(reference, per_image=True, n_jobs=n_jobs).fit_transform(images)


def normalizer(images, reference):
    return OTBarycenterNormalizer(subsample=50, n_jobs=-1).fit_transform(images)


def loop(method):
    return lambda images, reference: [METHODS[method](image, reference) for image in images]


def datasets():
    """The methods take turns, since a machine's speed drifts. The first turn only warms up."""
    methods = {
        "a loop of `fit_transform`": loop("skregot"),
        "`per_image`, one job": partial(per_image, n_jobs=1),
        "`per_image`, `n_jobs=-1`": per_image,
        **{name: loop(name) for name in COMPARED[2:]},
    }
    header("side, pixels", *(f"{name}, ms" for name in methods))
    for side in SMALL_SIDES:
        turns = thumbnails(side, 6 * 71).reshape(6, 71, side, side, 3)
        seconds = [
            [timed(partial(method, turn[1:], turn[0]), 1)[0] for method in methods.values()]
            for turn in turns
        ]
        row(side, *1000 * np.mean(seconds[1:], axis=0) / 70)


def run_large(method, side, count):
    images = thumbnails(side, count)
    seconds, _ = timed(partial(globals()[method], images, images[3]), 1)
    Path(os.environ["SECONDS_FILE"]).write_text(str(seconds))


def large_datasets():
    header("method", "side", "images", "ms an image", "peak MB beyond input and output")
    with TemporaryDirectory() as folder:
        path = Path(folder, "seconds")
        for job in product(("per_image", "normalizer"), (32, 224), (2000, 20_000)):
            code = f"from benchmarks.tiles import run_large; run_large{job}"
            _, peak = run_python("-c", code, SECONDS_FILE=str(path))
            _, side, count = job
            row(*job, 1000 * float(path.read_text()) / count, peak - 6e-6 * count * side**2)


if __name__ == "__main__":
    by_size()
    datasets()
    large_datasets()
