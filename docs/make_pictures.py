"""Regenerate the pictures of the manual, or the named ones: ``python -m docs.make_pictures``."""

import sys
from pathlib import Path

import numpy as np
import skimage.data
from matplotlib import pyplot as plt
from PIL import Image, ImageOps
from skimage.exposure import match_histograms
from sklearn.datasets import load_sample_images

from benchmarks.tissue import restained, tissue
from skregot import (
    PRESETS,
    OTBarycenterNormalizer,
    RegularizedOTColorTransfer,
    solve_barycenter,
    solve_transport,
)
from skregot._cli._demo import captioned, two_shots
from skregot.plot import ConvergenceDisplay, ParameterGridDisplay, PlanDisplay

FOLDER = Path(__file__).parent / "pictures"
CHINA, FLOWER = load_sample_images().images
COFFEE, CHELSEA, ROCKET = skimage.data.coffee(), skimage.data.chelsea(), skimage.data.rocket()


def jobs():
    """Each result has its reference in a corner."""

    def with_inset(source, reference, **parameters):
        result = Image.fromarray(_transferred(source, reference, **parameters))
        inset = Image.fromarray(reference)
        inset.thumbnail((result.width // 3, result.height // 3))
        inset = ImageOps.expand(inset, result.width // 150, "white")
        result.paste(inset, (result.width - inset.width, 0))
        return source, np.asarray(result)

    stroma, lymphocytes = tissue(0, 0.03, 0.15, side=300), tissue(1, 0.55, 0.05, side=300)
    columns = {
        "Match a faded shot": with_inset(*two_shots()),
        "Borrow a look": with_inset(ROCKET, COFFEE, **PRESETS["look"]),
        "Close the seams": (_stitched(strength=0), _stitched(match="overlap", local=1)),
        "Match a stain": with_inset(restained(stroma[:200], 2), lymphocytes[:200], match="range"),
    }
    return _sheet(list(zip(*columns.values(), strict=True)), list(columns), ["Before", "After"])


def before_and_after():
    source, reference = two_shots()
    panels = {
        "Source: dark and faded": source,
        "Reference: the same scene": reference,
        "scikit-image's match_histograms": match_histograms(source, reference, channel_axis=2),
        "skregot": _transferred(source, reference),
    }
    return captioned(panels)


def presets():
    blocked = CHELSEA.copy()
    blocked[:120, :170] = np.random.default_rng(0).normal((30, 70, 190), 6, (120, 170, 3))
    slide = skimage.data.immunohistochemistry()
    pairs = {
        "scene": (_changed(COFFEE, (0.3, 0.36, 0.5), 1.2), COFFEE),
        "look": (ROCKET, COFFEE),
        "partial": (_changed(CHELSEA, (0.45, 0.55, 0.6), 1), blocked),
        "slides": (
            _changed(slide[180:, 12:], (0.9, 0.93, 1), np.array([1.3, 1.5, 0.8])),
            slide[:220, :330],
        ),
    }
    columns = []
    for name, pair in pairs.items():
        source, reference = (picture.astype(np.uint8) for picture in pair)
        result = _transferred(source, reference, **PRESETS[name])
        columns.append([source, reference, result])
    return _sheet(list(zip(*columns, strict=True)), list(pairs), ["Source", "Reference", "Result"])


def two_cameras():
    other = _changed(CHINA, (0.95, 0.8, 0.6), np.array([1.3, 1.15, 1]))
    source, reference = other[110:, :400], CHINA[:317, 240:]
    results = [_transferred(source, reference, match=match) for match in ("palette", "overlap")]
    titles = ["Source", "Reference", 'match="palette"', 'match="overlap"']
    return _sheet([[source, reference, *results]], titles)


def inpainting():
    edited = COFFEE.copy()
    edited[40:300, 160:430] = ROCKET[130:390, 190:460]
    source = _changed(edited, (0.8, 0.9, 1), np.array([1.3, 1.1, 0.7]))
    results = [_transferred(source, COFFEE, match=match) for match in ("palette", "pixels")]
    titles = ["Edited, with a cast", "Original", 'match="palette"', 'match="pixels"']
    return _sheet([[source, COFFEE, *results]], titles)


def roll():
    scenes = [CHINA, COFFEE, CHELSEA, ROCKET]
    fade = np.array([30, 12, 22], np.uint8)
    scans = [
        _changed(scene, (0.85, 0.75, 0.7), np.array([0.8, 1.1, 1.2])) + fade for scene in scenes
    ]
    model = RegularizedOTColorTransfer(CHINA, match="pixels").fit(scans[0])
    titles = ["Learnt here", "Applied", "Applied", "Applied"]
    return _sheet([scans, model.transform(scans)], titles, ["Faded", "Corrected"])


def stains():
    stroma, lymphocytes = (
        tissue(seed, nuclei, glass, side=300)[:200]
        for seed, nuclei, glass in [(0, 0.03, 0.15), (1, 0.55, 0.05)]
    )
    rows = []
    for seed, (truth, reference) in enumerate([(stroma, lymphocytes), (lymphocytes, stroma)]):
        source = restained(truth, seed + 2)
        results = [_transferred(source, reference, match=match) for match in ("palette", "range")]
        rows.append([source, reference, *results])
    return _sheet(rows, ["Source", "Reference", 'match="palette"', 'match="range"'])


def mosaic():
    rows = [
        [_stitched(strength=0), _stitched()],
        [_stitched(match="overlap", local=k) for k in (0, 1)],
    ]
    titles = ["As they came", 'match="palette"', 'match="overlap"', 'match="overlap", local=1']
    return _sheet(rows, titles)


def uneven_light():
    clear = np.linspace(0.55, 1, len(CHINA))[:, None, None]
    pairs = [
        (_changed(CHELSEA * _vignette(*CHELSEA.shape[:2], 0.65), (1, 0.9, 0.8), 1), CHELSEA),
        (_changed(CHINA * clear + 215 * (1 - clear), 1, 1), CHINA),
    ]
    rows = [
        [
            source,
            reference,
            *(_transferred(source, reference, match="pixels", local=k) for k in (0, 1)),
        ]
        for source, reference in pairs
    ]
    return _sheet(
        rows, ["Source", "Reference", 'match="pixels"', "with local=1"], ["Vignetting", "Haze"]
    )


def controls():
    settings = {"Strict": {}, "regrain=1": {"regrain": 1}, "lightness=0": {"lightness": 0}}
    results = [_transferred(ROCKET, CHINA, kappa=1, lam=1e-4, **more) for more in settings.values()]
    return _sheet([[p[60:240, 200:470] for p in (ROCKET, *results)]], ["Source", *settings])


def parameter_grid():
    model = RegularizedOTColorTransfer(FLOWER)
    kappas, lambdas = [(1, 1, 1, 1), model.kappa, 2], [0, 1e-4, 1e-2, 1]
    return ParameterGridDisplay.from_estimator(model, CHINA, kappa=kappas, lam=lambdas).figure_


def normalisation():
    shots = [
        _changed(CHINA, gain, gamma)
        for gain, gamma in [(1, 1), (0.7, 1.3), ((1, 0.85, 0.65), 0.8), ((0.7, 0.85, 1), 1)]
    ]
    scenes = [CHINA, ROCKET, COFFEE, CHELSEA]
    rows = [shots, OTBarycenterNormalizer().fit_transform(shots)]
    rows += [scenes, OTBarycenterNormalizer().fit_transform(scenes)]
    return _sheet(rows, labels=["Before", "After"] * 2)


def weights():
    pair, fractions = [CHINA, COFFEE], np.linspace(0, 1, 5)
    columns = [OTBarycenterNormalizer(weights=(1 - t, t)).fit_transform(pair) for t in fractions]
    return _sheet(list(zip(*columns, strict=True)), [f"({1 - t:g}, {t:g})" for t in fractions])


def flicker():
    rng = np.random.default_rng(0)
    light = [(CHINA, gain) for gain in np.linspace(0.9, 0.35, 70)]
    light += [(COFFEE, gain) for gain in np.full(40, 0.85)]
    frames = [
        _changed(scene[::4, ::4], gain * rng.uniform(0.9, 1.1), rng.uniform(0.9, 1.1))
        for scene, gain in light
    ]
    figure, ax = plt.subplots(figsize=(9, 3.2), layout="constrained")
    steady = OTBarycenterNormalizer(window=15).fit_transform(frames)
    ax.plot([frame.mean() for frame in frames], color="0.6", label="Before")
    ax.plot([frame.mean() for frame in steady], color="tab:red", lw=2, label="window=15")
    ax.set(xlabel="Frame", ylabel="Mean level")
    ax.legend()
    return figure


def plan_and_convergence():
    model = RegularizedOTColorTransfer(COFFEE, n_colors=60, verbose=1).fit(ROCKET)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    PlanDisplay.from_estimator(model, ax=left)
    ConvergenceDisplay.from_estimator(model, ax=right)
    return figure


def six_kappas():
    X, Y = _clouds()
    kappas = [(1, 1, 1, 1), (1, 1, 0, 2), (1, 1, 0.1, 10)]
    kappas += [(1, 1, 0.1, 1.5), (0, 2, 1, 1), (0.1, 10, 0.1, 10)]
    figure, axes = _cloud_axes(2, 3, 3.4)
    for ax, kappa in zip(axes.flat, kappas, strict=True):
        _draw_plan(ax, X, Y, solve_transport(X, Y, kappa=kappa, lam=0).plan, f"κ = {kappa}")
    return figure


def three_lambdas():
    X, Y = _clouds()
    figure, axes = _cloud_axes(1, 3, 3.4)
    for ax, lam in zip(axes.flat, [0, 0.001, 10], strict=True):
        plan = solve_transport(X, Y, kappa=(0.1, 8, 0.1, 8), lam=(lam, lam)).plan
        _draw_plan(ax, X, Y, plan, f"λ = {lam}")
        mapped = plan @ Y / plan.sum(axis=1)[:, None]
        ax.scatter(*mapped.T, s=14, color="tab:green", zorder=4)
    return figure


def barycenter_weights():
    clouds, fractions = _clouds(), np.linspace(0, 1, 5)
    figure, axes = _cloud_axes(2, len(fractions), 2.1)
    for row, (k, lam) in zip(axes, [(1, 0), (2, 5e-4)], strict=True):
        row[0].set_ylabel(f"k = {k}, λ = {lam}")
        for ax, t in zip(row, fractions, strict=True):
            result = solve_barycenter(clouds, weights=(1 - t, t), kappa=k, lam=lam)
            for cloud, tint in zip(clouds, ["tab:blue", "tab:red"], strict=True):
                ax.scatter(*cloud.T, s=8, color=tint, alpha=0.3, lw=0)
            ax.scatter(*result.points.T, s=8, color="black", lw=0)
            ax.set_title(f"({1 - t:g}, {t:g})" if lam == 0 else "")
    return figure


def _stitched(**parameters):
    """Normalise six views that overlap, and lay them side by side with hard edges."""
    rng, (height, width), steps = np.random.default_rng(3), (240, 280), (160, 160)
    corners = [(y * steps[0], x * steps[1]) for y in range(2) for x in range(3)]
    views = [
        _changed(
            COFFEE[y : y + height, x : x + width] * _vignette(height, width, 0.22),
            rng.uniform(0.7, 1) * rng.uniform(0.85, 1, 3),
            rng.uniform(0.75, 1.2),
        )
        for y, x in corners
    ]
    results = OTBarycenterNormalizer(**parameters).fit_transform(views)
    whole = np.empty_like(COFFEE)
    for (y, x), view in zip(corners, results, strict=True):
        whole[y : y + height, x : x + width] = view
    return whole


def _changed(picture, gain, gamma):
    return np.rint(255 * np.multiply(gain, (picture / 255) ** gamma)).astype(np.uint8)


def _vignette(height, width, depth):
    y, x = np.mgrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    return (1 - depth * (x * x + y * y) / 2)[..., None]


def _transferred(source, reference, **parameters):
    return RegularizedOTColorTransfer(reference, **parameters).fit_transform(source)


def _clouds():
    """Two clusters on each side, whose sizes do not match."""
    rng = np.random.default_rng(3)
    layouts = [((0.2, 0.85), 20), ((0.2, 0.15), 10)], [((0.75, 0.85), 10), ((0.75, 0.15), 20)]
    return [np.vstack([rng.normal(c, 0.06, (n, 2)) for c, n in layout]) for layout in layouts]


def _cloud_axes(rows, columns, inches):
    size = columns * inches, rows * inches * 0.95
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    plt.setp(axes, xticks=[], yticks=[])
    return figure, axes


def _draw_plan(ax, X, Y, plan, title):
    PlanDisplay(X, Y, plan, n_neighbors=0).plot(ax)
    ax.get_legend().remove()
    ax.set_title(title)


def _sheet(rows, titles=(), labels=()):
    width = 12 / len(rows[0])
    size = 12, len(rows) * width / 1.5 + 0.35 * bool(titles)
    figure, axes = plt.subplots(*map(len, (rows, rows[0])), figsize=size, layout="constrained")
    for ax, picture in zip(axes.flat, (picture for row in rows for picture in row), strict=True):
        ax.imshow(picture)
        ax.set(xticks=[], yticks=[], frame_on=False)
    for ax, title in zip(axes.flat, titles, strict=False):
        ax.set_title(title)
    for ax, label in zip(axes.flat[:: len(rows[0])], labels, strict=False):
        ax.set_ylabel(label)
    return figure


def _save(figure, name):
    if isinstance(figure, np.ndarray):
        Image.fromarray(figure).save(FOLDER / name, quality=85, optimize=True)
        return
    figure.set_dpi(80)
    figure.canvas.draw()
    image = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
    if name.endswith(".png"):
        image = image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=200)
    image.save(FOLDER / name, quality=82, optimize=True)
    plt.close(figure)


PICTURES = {
    "jobs.jpg": jobs,
    "before-and-after.jpg": before_and_after,
    "presets.jpg": presets,
    "two-cameras.jpg": two_cameras,
    "inpainting.jpg": inpainting,
    "roll.jpg": roll,
    "stains.jpg": stains,
    "mosaic.jpg": mosaic,
    "uneven-light.jpg": uneven_light,
    "controls.jpg": controls,
    "parameter-grid.jpg": parameter_grid,
    "normalisation.jpg": normalisation,
    "weights.jpg": weights,
    "flicker.png": flicker,
    "plan-and-convergence.png": plan_and_convergence,
    "six-kappas.png": six_kappas,
    "three-lambdas.png": three_lambdas,
    "barycenter-weights.png": barycenter_weights,
}

if __name__ == "__main__":
    plt.switch_backend("agg")
    for name in sys.argv[1:] or PICTURES:
        _save(PICTURES[name](), name)
