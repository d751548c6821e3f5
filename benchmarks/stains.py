"""match="range" beside torchstain's Macenko and Reinhard, on generated tissue."""

from functools import partial
from itertools import cycle

import numpy as np
from torchstain import normalizers

from benchmarks.measure import forget, header, row, seconds_each
from benchmarks.methods import ours
from benchmarks.photos import levels, photo
from benchmarks.tissue import psnr, restained, tissue
from skregot import PRESETS, RegularizedOTColorTransfer

N_CASES, SIDE = 12, 256


def by_torchstain(kind, reference):
    """Return a function of a tile, so that the reference is measured once."""
    model = kind(backend="numpy")
    model.fit(reference)

    def normalized(tile):
        try:
            result = model.normalize(tile)
        except np.linalg.LinAlgError:  # Macenko's, if no pixel is dark in all three channels
            print(f"{kind.__name__} failed on a tile, which counts as unchanged.")
            return tile
        return levels((result[0] if isinstance(result, tuple) else result) / 255)

    return normalized


METHODS = {
    "as they came": lambda reference: lambda tile: tile,
    "the `slides` preset": lambda reference: partial(
        ours, reference=reference, **PRESETS["slides"]
    ),
    "the default": lambda reference: partial(ours, reference=reference),
    "torchstain Macenko": partial(by_torchstain, normalizers.MacenkoNormalizer),
    "torchstain Reinhard": partial(by_torchstain, normalizers.ReinhardNormalizer),
}


def cases():
    """Return sets of (source, reference, truth)."""
    rng = np.random.default_rng(0)

    def any_tissue():
        nuclei, glass = rng.choice([0.03, 0.1, 0.3, 0.55]), rng.choice([0.03, 0.2, 0.7])
        return tissue(rng.integers(10**6), nuclei, glass, side=SIDE)

    def immunostain():
        y, x = rng.integers(512 - 160, size=2)
        return photo("immunohistochemistry")[y : y + 160, x : x + 160]

    def inked(tile):
        marked = tile.copy()
        marked[110:146] = marked[110:146] * rng.choice([(0.15, 0.6, 0.45), (0.2, 0.35, 0.8)])
        return marked

    seeds = range(N_CASES)
    pairs = {
        "other tissue": [(any_tissue(), any_tissue()) for _ in seeds],
        "inked": [(inked(any_tissue()), any_tissue()) for _ in seeds],
        "eosin alone": [(tissue(seed, nuclei=0, side=SIDE), any_tissue()) for seed in seeds],
        "same field": [2 * (any_tissue(),) for _ in seeds],
        "real immunostain": [(immunostain(), immunostain()) for _ in seeds],
    }
    return {
        name: [(restained(truth, seed), other, truth) for seed, (truth, other) in enumerate(found)]
        for name, found in pairs.items()
    }


def quality(sets):
    header("PSNR, dB", *sets)
    for name, prepared in METHODS.items():
        by_set = ([psnr(prepared(y)(x), truth) for x, y, truth in found] for found in sets.values())
        row(name, *(f"{np.mean(values):.1f}" for values in by_set))


def speed(tiles, reference):
    models = [
        RegularizedOTColorTransfer(reference, **PRESETS["slides"], random_state=k).fit(tile)
        for k, tile in zip(range(100), cycle(tiles))
    ]
    jobs = {name: (prepared(reference), tiles) for name, prepared in list(METHODS.items())[1:]}
    jobs["`transform` alone"] = models[0].transform, tiles
    in_turn = (lambda model: model.transform(tiles[0])), models
    jobs["a model's first `transform`"] = in_turn
    seconds = {}
    for name, job in 3 * list(jobs.items()):
        forget()
        seconds[name] = min(seconds_each(*job), seconds.get(name, np.inf))
    # The last job has left every model with its 3-D LUT.
    seconds["`transform`, by 100 models in turn"] = seconds_each(*in_turn)
    header("a 256-pixel tile", "ms", "time / Macenko's")
    for name, value in seconds.items():
        row(name, 1000 * value, value / seconds["torchstain Macenko"])


if __name__ == "__main__":
    sets = cases()
    quality(sets)
    speed([source for source, _, _ in sets["other tissue"]], sets["other tissue"][0][1])
