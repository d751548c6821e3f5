"""The fits whose results are stored in stored/pixels-3.npz, through the public interface alone.

Between them they take each preset, each `match`, `local`, `window`, and each branch of the
alignment. ``python -m tests.pins FILE`` stores the results of the skregot that it imports.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter, map_coordinates, rotate
from sklearn.datasets import load_sample_images
from sklearn.exceptions import ConvergenceWarning

from benchmarks.tissue import restained, tissue
from skregot import (
    PRESETS,
    OTBarycenterNormalizer,
    RegularizedOTColorTransfer,
    solve_barycenter,
    solve_transport,
)
from skregot.io import normalize_files, transfer_files
from tests.pictures import (
    faded,
    flickering,
    levels,
    pasted,
    patchy,
    photo,
    resized,
    slow_pan,
    vignetted,
)
from tests.tiles import cut, spoilt

# The RMS change allowed, in 8-bit levels. At the default `tol` the solver may take other steps and
# stop elsewhere. Keypoints and optical flow vary with OpenCV's build. BFGS and the window's outlier
# rejection amplify rounding. Other results are closed forms, or are solved to `CONVERGED`.
SOLVER, OPENCV, AMPLIFIED, ROUNDING = 0.5, 0.2, 0.05, 0.01
if not cv2.__version__.startswith("5."):  # which made the stored results
    OPENCV = 0.75  # under 4.8, the release itself is up to 0.48 from them
CONVERGED = {"tol": 1e-6, "n_colors": 48}
PINS = {}


def pin(name, tolerance, function, *arguments, **parameters):
    """`arguments` are functions that make the inputs, so that collecting tests costs nothing."""
    PINS[name] = tolerance, lambda: function(*(make() for make in arguments), **parameters)


def result_of(name):
    """Return about 1,000 evenly spaced values of a pin's results, and its number of warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        values = np.concatenate([np.ravel(part) for part in PINS[name][1]()])
    stride = len(values) // 3000 * 3 + 1  # which passes through every channel
    n_warnings = sum(issubclass(warning.category, UserWarning) for warning in caught)
    return np.append(values[::stride], n_warnings).astype(np.float32)


def unit(image):
    """Floats, whose results are not rounded to levels."""
    return image / 255 if image.dtype == np.uint8 else image


def transfer(source, reference, **parameters):
    reference = reference if isinstance(reference, str) else unit(reference)
    return [255 * RegularizedOTColorTransfer(reference, **parameters).fit_transform(unit(source))]


def normalize(images, new=None, **parameters):
    images = [unit(image) for image in images]
    model = OTBarycenterNormalizer(**parameters)
    results = model.fit_transform(images)
    return [255 * result for result in (results if new is None else model.transform([unit(new)]))]


def without_ties(frames):
    """NumPy orders equal values differently on each processor, which moves a window's results."""
    tall = unit(np.repeat(frames, 2, axis=1))  # so that a thumbnail takes no row twice
    return tall * np.random.default_rng(0).uniform(0.999, 1, tall.shape)


def deflicker(frames, **parameters):
    return normalize(without_ties(frames), **parameters)


def scores(source, reference):
    models = (
        RegularizedOTColorTransfer(reference, match=match, **CONVERGED).fit(source)
        for match in ("palette", "range", "pixels")
    )
    return [model.score(source) for model in models]


def through_files(frames, reference=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        clip, still, result = (Path(folder, f"{name}.tif") for name in ("clip", "still", "result"))
        stack = without_ties(frames).astype(np.float32)
        tifffile.imwrite(clip, stack, photometric="rgb", metadata={"axes": "TYXS"})
        if reference is None:
            normalize_files(clip, result, data_range=1, **options)
        else:
            tifffile.imwrite(still, unit(reference).astype(np.float32), photometric="rgb")
            transfer_files(clip, still, result, data_range=1, **options)
        return [255 * tifffile.imread(result)]


def noisy(image, deviation, seed=0):
    return levels((image + np.random.default_rng(seed).normal(0, deviation, image.shape)) / 255)


cat, coffee, astronaut = (partial(photo, name) for name in ("chelsea", "coffee", "astronaut"))
stars, rocket = partial(photo, "hubble_deep_field"), partial(photo, "rocket")


def faded_cat():
    return faded(cat())


def readme_transfer():
    china, flower = load_sample_images().images
    return [RegularizedOTColorTransfer(flower).fit_transform(china)]


def readme_normalizer():
    china, _ = load_sample_images().images
    return OTBarycenterNormalizer().fit_transform([china, china // 2])


pin("README, transfer", SOLVER, readme_transfer)
pin("README, normaliser", SOLVER, readme_normalizer)
for name in ("default", "scene", "look", "partial", "slides"):
    preset = PRESETS.get(name, {})
    pin(f"{name}, unrelated", SOLVER, transfer, astronaut, coffee, **preset)
    pin(f"{name}, one scene", SOLVER, transfer, faded_cat, cat, **preset)
    pin(f"{name}, normaliser", SOLVER, normalize, lambda: [cat(), coffee(), faded_cat()], **preset)
pin("scores", ROUNDING, scores, faded_cat, cat)

# match="palette": each branch of the alignment, and each control.


def cat_with_patch(side):
    return pasted(cat(), rocket()[:side, :side], 0, 0)


def with_margin(image, level):
    return noisy(np.pad(image, ((0, 0), (0, 60), (0, 0)), constant_values=level), 6)


def with_lamp(image):
    return pasted(unit(image), np.full((14, 20, 3), 9.0), 5, 5)


def linear_light(image):
    return 0.1 * np.expm1(5 * unit(image) ** 2)


def five_bands(image):
    return np.dstack([image, image[::-1, :, :2]])


def palette(name, source, reference, **parameters):
    pin(f"palette, {name}", ROUNDING, transfer, source, reference, **CONVERGED | parameters)


palette("unrelated", astronaut, coffee)
palette("one scene", faded_cat, cat)
palette("partly one scene", faded_cat, partial(cat_with_patch, 14))
palette("half the default's smoothing", astronaut, coffee, lam=1e-3)
palette("little smoothing", astronaut, coffee, lam=1e-5)
palette("unaligned", astronaut, coffee, align=False)
palette("plain transport", astronaut, coffee, kappa=1, lam=0)
palette("loose", faded_cat, partial(cat_with_patch, 50), kappa=1.5, lam=0)
palette("loose, to a night sky", cat, stars, kappa=1.5, lam=0)
palette("loose, to a dim scene", coffee, rocket, kappa=3, lam=0)
palette("loose, beside a lamp", cat, lambda: with_margin(cat() // 2, 250), kappa=2, lam=0)
palette("loose, dim, by a lamp", cat, lambda: with_margin(cat() // 5, 250), kappa=2, lam=0)
palette("loose, grey", lambda: cat()[..., :1], lambda: stars()[..., :1], kappa=1.5, lam=0)
palette("grey to colour", lambda: cat()[..., :1], coffee)
palette("five bands", lambda: five_bands(cat()), lambda: five_bands(coffee()))
palette("uniform", cat, lambda: "uniform")
palette("flat reference", cat, lambda: np.full((8, 8, 3), 0.4))
palette("nearest", astronaut, coffee, interpolation="nearest")
palette("regrain", lambda: noisy(photo("chelsea", 451) // 2, 4), coffee, regrain=1)
palette("regrain, small", lambda: noisy(cat() // 2, 4), coffee, regrain=1)
palette("lightness", astronaut, stars, lightness=0.3)
palette("on white", lambda: with_margin(cat(), 232), coffee, background="white")
palette("on black", lambda: with_margin(cat(), 14), coffee, background="black")
palette("on a colour", lambda: with_margin(cat(), 190), coffee, background=(185, 190, 195))
palette("a lamp", lambda: with_lamp(faded_cat()), cat)
palette("linear light", lambda: 0.5 * linear_light(coffee()), lambda: linear_light(coffee()))
pin("palette, sampled", SOLVER, transfer, lambda: photo("coffee", 400), cat, n_colors=48)
pin("palette, set", ROUNDING, normalize, lambda: [cat(), coffee(), stars()], n_colors=48, lam=0)

# match="range".


def stains(name, source, reference):
    images = (lambda: restained(tissue(1, **source), 3)), (lambda: tissue(2, **reference))
    pin(f"range, {name}", AMPLIFIED, transfer, *images, match="range", **CONVERGED)


def washed_out(tile, contrast):
    return levels((244 - contrast * (244.0 - tile)) / 255)


stains("other proportions", {"nuclei": 0.45, "glass": 0.05}, {"nuclei": 0.1, "glass": 0.5})
stains("no glass", {"glass": 0}, {})
stains("hardly any glass", {"glass": 0.006}, {"glass": 0.02})
stains("one stain", {"eosin": 0}, {})
stains("a faint second stain", {"eosin": 0.1}, {})
stains("a third stain", {"brown": 0.5}, {})
stains("mostly glass", {"glass": 0.97, "side": 400}, {})
ranges = {"match": "range", **CONVERGED}
pin(
    "range, nearly blank",
    AMPLIFIED,
    transfer,
    lambda: washed_out(tissue(1), 0.1),
    lambda: tissue(2),
    **ranges,
)
pin(
    "range, photographs", AMPLIFIED, transfer, faded_cat, coffee, match="range", lam=0, n_colors=200
)
pin(
    "range, set",
    AMPLIFIED,
    normalize,
    lambda: [restained(tissue(k, glass=0.15 * k), k) for k in range(3)],
    **ranges,
)

# match="pixels" and "overlap", on the transfer.


def clouded(image):
    y, x = np.indices(image.shape[:2])
    opacity = np.exp(-((y - 30) ** 2 + (x - 40) ** 2) / 500)[..., None]
    return levels((image + opacity * (240.0 - image)) / 255)


def on_dark_ground(image):
    return noisy(pasted(np.full((160, 200, 3), 12), 130 + image[:40, :50] // 2, 50, 60), 2)


def under_small_mask(image):
    hidden = np.ones(image.shape, bool)
    hidden[100:130, 150:200] = False
    return np.ma.masked_array(image / 255, hidden)


def hazy(image):
    return levels((0.8 * vignetted(image) + np.linspace(0, 40, image.shape[1])[:, None]) / 255)


def with_parallax(image, depth):
    y, x = np.indices(image.shape[:2])
    places = y, x + depth * np.sin(y / 25) * np.cos(x / 40)
    return np.dstack([map_coordinates(image[..., c], places, order=1) for c in range(3)])


def ever_less_related(first, second):
    """At some point between these mixtures, match="pixels" starts to warn."""
    first, second = unit(first[:48, :64]), unit(second[:48, :64])
    references = (fraction * first + (1 - fraction) * second for fraction in (0.2, 0.3, 0.4, 0.5))
    return [transfer(first, other, match="pixels", **CONVERGED)[0] for other in references]


def pixels(name, source, reference, **parameters):
    parameters = {"match": "pixels", **CONVERGED, **parameters}
    pin(f"pixels, {name}", ROUNDING, transfer, source, reference, **parameters)


def overlap(name, source, reference, **parameters):
    parameters = {"match": "overlap", **CONVERGED, **parameters}
    pin(f"overlap, {name}", OPENCV, transfer, source, reference, **parameters)


def scene():
    return photo("coffee", 300)


pin("pixels", SOLVER, transfer, faded_cat, partial(cat_with_patch, 40), match="pixels")
pixels("a patch", faded_cat, partial(cat_with_patch, 40))
pixels("a cloud", lambda: clouded(faded(coffee())), coffee)
pixels(
    "a cloud and noise", lambda: noisy(faded(coffee()), 9), lambda: noisy(clouded(coffee()), 9, 1)
)
pixels("clipped", lambda: levels(astronaut() / 160), lambda: clouded(astronaut()))
pixels("a dark ground", lambda: faded(on_dark_ground(cat())), lambda: on_dark_ground(cat()))
pixels("another size", faded_cat, lambda: resized(photo("chelsea", 451), 640, 425))
pixels(
    "a small mask",
    lambda: under_small_mask(faded(photo("coffee", 400))),
    lambda: photo("coffee", 400),
)
pixels("a table", lambda: faded_cat().reshape(-1, 3), lambda: cat_with_patch(40).reshape(-1, 3))
pixels("a chart", lambda: faded_cat()[9, :98:7], lambda: cat_with_patch(10)[9, :98:7])
pixels("unrelated", lambda: coffee()[:80], lambda: cat()[:80])
pin("pixels, ever less related", ROUNDING, ever_less_related, cat, coffee)
pixels("unaligned", faded_cat, cat, align=False)
pixels("local", lambda: hazy(faded(coffee())), lambda: clouded(coffee()), local=1)
pixels("local, a strip", lambda: patchy(scene()[:20], 0), lambda: scene()[:20], local=1)
pin(
    "overlap",
    SOLVER,
    transfer,
    lambda: faded(scene()[:, :200]),
    lambda: scene()[:, 90:],
    match="overlap",
)
overlap("turned", lambda: faded(scene()[:, :200]), lambda: rotate(scene()[:, 70:], 12, order=1))
overlap("parallax", lambda: faded(scene()), lambda: pasted(with_parallax(scene(), 5), cat(), 0, 0))
overlap("thin", lambda: noisy(faded(scene()[:, :165]), 3), lambda: scene()[:, 140:])
overlap("large", lambda: faded(resized(scene(), 800, 533)[:, :600]), lambda: scene()[:, 60:])
overlap("local", lambda: hazy(scene()[:, :200]), lambda: scene()[:, 90:], local=1)

# Mosaics.


def tiles(n_rows, n_columns, size=300):
    return spoilt(cut(photo("coffee", size), n_rows, n_columns)[0])


def with_a_cloud(images):
    return [clouded(images[0]), *images[1:]]


def exposures(count):
    return [noisy(image, 2, k) for k, image in enumerate(spoilt([photo("chelsea", 48)] * count))]


def mosaic(name, images, match, **parameters):
    tolerance = OPENCV if match == "overlap" else ROUNDING
    pin(f"mosaic, {name}", tolerance, normalize, *images, match=match, n_colors=48, **parameters)


mosaic("four", [lambda: with_a_cloud(tiles(2, 2))], "overlap")
mosaic("twelve", [lambda: tiles(3, 4, 400)], "overlap")
mosaic("local", [lambda: [vignetted(tile) for tile in tiles(1, 2)]], "overlap", local=1)
mosaic("one view", [lambda: with_a_cloud(exposures(18))], "pixels")
mosaic("a new image", [lambda: exposures(11), lambda: faded(photo("chelsea", 48))], "pixels")
mosaic(
    "far apart", [lambda: [levels((coffee() / 255) ** g) for g in (0.3, 1, 3.5)]], "pixels", lam=0
)
mosaic(
    "no noise", [lambda: [unit(photo("coffee", 64)) ** g for g in (0.9, 1.1)]], "pixels", tol=1e-4
)
mosaic("anchored", [lambda: [scene(), hazy(scene())]], "pixels", weights=(1, 0), local=1)

# Sequences.


def shots(n_frames):
    return 0.85 * np.vstack([slow_pan(name, n_frames) for name in ("coffee", "chelsea")])


def fast_pan():
    wide = photo("coffee", 600).astype(float)
    lefts = np.cumsum([0, 1, 2, 4, 6, 9, 14, 20, 30, 45, 60, 75, 40, 20, 8, 3, 1, 0])
    return 0.85 * np.array([wide[150:222, left : left + 96] for left in lefts])


def with_fade(frames):
    return (
        frames
        * np.interp(np.arange(len(frames)), (6, 11, 13, 18), (1, 0, 0, 1))[:, None, None, None]
    )


def with_flash(frames):
    return frames * np.where(np.arange(len(frames)) == 7, 1.6, 1)[:, None, None, None]


def with_overlays(frames):
    frames = np.pad(frames, ((0, 0), (0, 0), (30, 30), (0, 0)), constant_values=16)
    frames[:, 56:64, 40:116:2] = 255
    return noisy(frames, 2)


def with_intruder(frames):
    patch = gaussian_filter(astronaut()[:60, :50], (1, 1, 0))
    return np.array(
        [
            pasted(frame, patch, 6, 23 * (k % 3)) if k > 5 else frame
            for k, frame in enumerate(frames)
        ]
    )


def patchy_flicker():
    return [patchy(frame, k) for k, frame in enumerate(slow_pan("coffee", 14))]


def dissolve():
    return flickering(with_fade(shots(12)))


pin("window", AMPLIFIED, deflicker, lambda: flickering(shots(10)), window=7)
pin("window, a fast pan", AMPLIFIED, deflicker, lambda: flickering(fast_pan()), window=7)
pin("window, a clean pan", AMPLIFIED, deflicker, lambda: levels(fast_pan() / 255), window=7)
pin("window, a fade", AMPLIFIED, deflicker, dissolve, window=9)
pin("window, a flash", AMPLIFIED, deflicker, lambda: flickering(with_flash(shots(12))), window=9)
pin(
    "window, an intruder",
    AMPLIFIED,
    deflicker,
    lambda: flickering(with_intruder(shots(12))),
    window=7,
)
pin("window, overlays", AMPLIFIED, deflicker, lambda: with_overlays(dissolve() // 3), window=7)
pin(
    "window, a pan behind bars",
    AMPLIFIED,
    deflicker,
    lambda: with_overlays(flickering(fast_pan())),
    window=7,
)
pin("window, local", OPENCV, deflicker, patchy_flicker, window=7, local=1)


def strips():
    return [patchy(frame[:15], k, 0.3) for k, frame in enumerate(slow_pan("coffee", 30))]


pin(
    "window, local, without flow",
    AMPLIFIED,
    normalize,
    lambda: without_ties(strips())[:, ::2],
    window=7,
    local=1,
)
exact = {"lam": 0, "n_colors": 48}
pin("clip", ROUNDING, through_files, dissolve, astronaut, **exact)
pin(
    "clip, a long shot",
    ROUNDING,
    through_files,
    lambda: flickering(slow_pan("coffee", 60)),
    cat,
    **exact,
)
pin("clip, normalised", ROUNDING, through_files, lambda: flickering(shots(13)), n_colors=12, lam=0)
pin(
    "clip, short shots",
    AMPLIFIED,
    through_files,
    lambda: flickering(shots(7)),
    cat,
    each_frame=True,
    **exact,
)
pin("clip, each frame", AMPLIFIED, through_files, dissolve, astronaut, each_frame=True, **exact)
pin(
    "clip, pixels",
    ROUNDING,
    through_files,
    lambda: flickering(slow_pan("coffee", 70, 0)),
    lambda: levels(slow_pan("coffee", 1)[0] / 255),
    match="pixels",
    **exact,
)
pin(
    "clip, pixels, each frame",
    ROUNDING,
    through_files,
    lambda: flickering(np.array([scene()] * 3)),
    scene,
    match="pixels",
    each_frame=True,
    **exact,
)

# The solvers' own steps, which no release promises. These catch a change that was not meant: delete
# the ones that a deliberate change to a solver moves.


def gaps(n=40, **parameters):
    """Return the logarithm of the gap at each check, with the iterations taken."""
    X, Y = np.random.default_rng(0).random((2, n, 3)) ** [[[1]], [[2]]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        iterations, energies, bounds = solve_transport(X, Y, **parameters).history.T
    return [iterations, np.log(energies - bounds)]


def barycenter_rounds(**parameters):
    """Return the logarithm of the energy in each round, times 100, so that 1 is a percent."""
    clouds = np.random.default_rng(0).random((3, 40, 3)) ** [[[1]], [[2]], [[3]]]
    return [100 * np.log(solve_barycenter(clouds, lam=0.1, max_rounds=3, **parameters).energies)]


pin("steps, barycenter", AMPLIFIED, barycenter_rounds, tol=0.007)
pin("steps, primal-dual", ROUNDING, gaps, tol=1e-5)
pin("steps, loose", ROUNDING, gaps, kappa=(0.1, 1.1, 0.1, 1.1), lam=(1e-2, 1e-2), tol=1e-4)
pin("steps, stiff", ROUNDING, gaps, lam=30, solver="primal-dual", max_iter=4000, tol=1e-6)
pin("steps, total variation", ROUNDING, gaps, p=1, lam=1e-2, max_iter=600)
pin("steps, interior-point", ROUNDING, gaps, n=20, solver="interior-point", lam=0.1)
pin("steps, Frank-Wolfe", ROUNDING, gaps, solver="frank-wolfe", lam=1e-2, max_iter=30, tol=1e-6)
pin("steps, linear program", ROUNDING, gaps, solver="lp", p=1, q=1, lam=0.1, max_iter=1)

if __name__ == "__main__":
    np.savez_compressed(sys.argv[1], **{name: result_of(name) for name in PINS})
