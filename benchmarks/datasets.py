"""A classifier's accuracy behind each normalisation, on generated datasets, and time and memory."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter
from sklearn import config_context
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks.measure import header, row, run_python
from benchmarks.methods import METHODS
from benchmarks.photos import NAMES, levels, photo
from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer

SIDE, N_IMAGES, N_REFERENCES = 32, 240, 16
SHAPE = SIDE, SIDE, 3
SEEDS = range(3)
GRID = {"color__lam": [1e-2, 1e-1], "color__kappa": ["auto", 4, 1.5]}
CLASSIFIER = ExtraTreesClassifier(300, random_state=0)


def regions(rng, width, fraction):
    """Return a soft mask (SIDE, SIDE, 1) of random blobs, which cover this fraction."""
    field = gaussian_filter(rng.normal(size=(SIDE, SIDE)), width, mode="wrap")
    return gaussian_filter(1.0 * (field > np.quantile(field, 1 - fraction)), 0.6)[..., None]


def offsets(rng):
    """Return each pixel's y and x, from a point near the centre."""
    return np.mgrid[:SIDE, :SIDE] - SIDE / 2 + rng.uniform(-3, 3, (2, 1, 1))


def foliage(rng):
    """Leaves, soil and sky, in proportions that vary."""
    scene = np.broadcast_to((0.25, 0.45, 0.2), SHAPE)
    for color in (0.45, 0.33, 0.22), (0.6, 0.72, 0.85):
        scene = scene + regions(rng, 3, rng.uniform(0.1, 0.3)) * (color - scene)
    return scene * (0.75 + 0.4 * regions(rng, 1.5, 0.5))


def shapes(rng, label):
    """The class is the outline of a reddish object."""
    y, x = np.abs(offsets(rng))
    radius = np.hypot(y, x)
    inside = [radius < 7, np.maximum(y, x) + 4 * np.minimum(y, x) < 16, (y < 4) & (x < 10)][label]
    return np.where(inside[..., None], rng.normal((0.55, 0.35, 0.25), 0.02), foliage(rng))


def fruit(rng, label):
    """The class is the hue of a small fruit."""
    color = rng.normal((0.65, 0.55 - 0.09 * label, 0.2), 0.015)
    return np.where(np.hypot(*offsets(rng))[..., None] < 6, color, foliage(rng))


def tissue(rng, label):
    """The class is the density of nuclei, in a section with some glass."""
    section = 1 - regions(rng, 4, rng.uniform(0.05, 0.15))
    nuclei = section * regions(rng, 1.2, (0.1, 0.25, 0.4)[label])
    eosin = section * (1 - nuclei / 2) * (0.6 + 0.4 * regions(rng, 1.5, 0.5))
    return 0.95 * np.exp(-1.1 * nuclei * (0.65, 0.7, 0.29) - eosin * (0.07, 0.6, 0.2))


def crops(rng, label):
    """The class is the photograph that a crop is from, which its palette gives away."""
    whole = photo(NAMES[2 + label])[::4, ::4]
    y, x = rng.integers(np.subtract(whole.shape[:2], SIDE))
    return whole[y : y + SIDE, x : x + SIDE] / 255


def camera(rng):
    """Return a change of exposure, white balance, tone curve and crosstalk."""
    mixing = np.eye(3) + rng.normal(0, 0.04, (3, 3))
    gains = rng.uniform(0.6, 1.15) * rng.uniform(0.8, 1.15, 3)
    gamma = np.exp(rng.normal(0, 0.2) + rng.normal(0, 0.06, 3))
    return lambda scene: ((scene @ mixing).clip(0) * gains) ** gamma


def stain(rng):
    """Return a change in the amounts and hues of the stains, and in the lamp."""
    mixing = (np.eye(3) + rng.normal(0, 0.06, (3, 3))) * rng.uniform(0.85, 1.2, 3)
    depth, lamp = rng.uniform(0.65, 1.35), rng.uniform(0.92, 1, 3)
    return lambda scene: lamp * np.exp(depth * np.log(scene) @ mixing)


TASKS = {
    "shapes": (shapes, camera),
    "fruit": (fruit, camera),
    "tissue": (tissue, stain),
    "crops": (crops, camera),
}


def dataset(rng, draw, devices):
    """Return rows of images, their labels, and the index of the device that took each."""
    labels, groups = rng.integers(3, size=N_IMAGES), np.arange(N_IMAGES) % len(devices)
    images = np.array([devices[k](draw(rng, y)) for y, k in zip(labels, groups, strict=True)])
    return levels(images + rng.normal(0, 0.008, images.shape)).reshape(N_IMAGES, -1), labels, groups


def grey_world(source, reference):
    return levels(source / 255 * reference.mean(axis=(0, 1)) / source.mean(axis=(0, 1)))


def each_row(rows, method, reference):
    tall = reference.reshape(-1, SIDE, 3)
    return np.array([method(own.reshape(SHAPE), tall).ravel() for own in rows])


def steps(reference):
    transfer = partial(RegularizedOTColorTransfer, reference, image_shape=SHAPE)
    peers = {name: METHODS[name] for name in ("match_histograms", "color-matcher mkl")}
    return {
        "no normalisation": FunctionTransformer(),
        **{
            name: FunctionTransformer(partial(each_row, method=method, reference=reference))
            for name, method in (peers | {"grey world": grey_world}).items()
        },
        "the transfer": transfer(),
        "the normaliser": OTBarycenterNormalizer(image_shape=SHAPE),
        'the transfer, `match="palette"`': transfer(match="palette"),
    }


def scores(draw, device, seed):
    """Return each step's accuracy on twenty new devices, and on the three of its training."""
    rng = np.random.default_rng(seed)
    known, new = ([device(rng) for _ in range(count)] for count in (3, 20))
    (X, y, groups), on_new, on_known = (dataset(rng, draw, own) for own in (known, new, known))
    tests = (*on_new[:2], on_new[2] + len(known)), on_known
    found = {}
    for name, step in steps(X[groups == 0][:N_REFERENCES]).items():
        model = Pipeline([("color", step), ("classifier", clone(CLASSIFIER))]).fit(X, y)
        found[name] = [model.score(rows, labels) for rows, labels, _ in tests]
        if name not in ("the transfer", "the normaliser"):
            continue
        search = GridSearchCV(model, GRID, cv=GroupKFold(3), n_jobs=-1).fit(X, y, groups=groups)
        found[f"{name}, searched"] = [search.score(rows, labels) for rows, labels, _ in tests]
        with config_context(enable_metadata_routing=True):
            model.fit(X, y, groups=groups)
            found[f"{name}, with `groups`"] = [
                np.mean(model.predict(rows, groups=devices) == labels)
                for rows, labels, devices in tests
            ]
    train, test = (dataset(rng, draw, known[:1])[:2] for _ in range(2))
    found["one device throughout"] = [clone(CLASSIFIER).fit(*train).score(*test)] * 2
    return found


def accuracy():
    runs = [[scores(*task, seed) for seed in SEEDS] for task in TASKS.values()]
    header("accuracy, %", *TASKS, "mean")
    for name in runs[0][0]:
        by_task = 100 * np.mean([[run[name] for run in of_task] for of_task in runs], axis=1)
        row(name, *("{:.1f} ({:.1f})".format(*pair) for pair in [*by_task, by_task.mean(axis=0)]))


def growth():
    """Run the command on few and on many tiles, and report what each further one costs."""
    rng, counts = np.random.default_rng(0), (60, 660)
    header("`skregot normalize`", "kB a picture", "ms a picture")
    with tempfile.TemporaryDirectory() as folder:
        for index in range(counts[1]):
            y, x = rng.integers(330, size=2)
            tile = levels(camera(rng)(photo("coffee")[y : y + 64, x : x + 64] / 255))
            Image.fromarray(tile).save(Path(folder, f"{index}.png"))
        tiles = sorted(Path(folder).iterdir())
        for flags in ([], ["--subsample", "50"], ["--match", "population"]):
            command = "-m", "skregot", "normalize", "-o", Path(folder, "out"), "--force", *flags
            _, few, many = (run_python(*command, *tiles[:count]) for count in (counts[0], *counts))
            milliseconds, kilobytes = 1000 * np.subtract(many, few) / (counts[1] - counts[0])
            row(" ".join(flags) or "the default", kilobytes, milliseconds)


if __name__ == "__main__":
    accuracy()
    growth()
