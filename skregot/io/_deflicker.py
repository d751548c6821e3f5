"""`normalize_files` with a window: the stills are one sequence, and each clip is another."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from skregot._fit._recipe import Recipe
from skregot._fit._window import fit_window
from skregot.color._map import ColorMap
from skregot.color._scale import Scale
from skregot.color._sketch import Sketch
from skregot.io import _batch
from skregot.io._batch import Failure, FileResult
from skregot.io._paths import Job
from skregot.io._save import save
from skregot.io._sequences import sketches
from skregot.io._source import Options, open_source


def deflicker(
    jobs: list[Job], mask: Path | None, options: Options, recipe: Recipe, weights: NDArray
) -> list[FileResult]:
    n_jobs, window = recipe.parameters.n_jobs, recipe.parameters.window
    results: dict[Job, FileResult] = {}
    stills: list[tuple[Job, Scale]] = []
    clips: list[Job] = []
    shares: list[float] = []

    def read() -> Iterator[Sketch]:
        calls = [(job, mask, options) for job in jobs]
        outcomes = _batch.for_each_job(_sketch, calls, n_jobs, "Reading", options.progress)
        for job, weight, outcome in zip(jobs, weights, outcomes, strict=True):
            if isinstance(outcome, Failure):
                results[job] = _batch.report(job, outcome)
            elif outcome is None:
                clips.append(job)
            else:
                stills.append((job, outcome[1]))
                shares.append(weight)
                yield outcome[0]

    # `shares` grows as the frames are read, always ahead of its use.
    curves = list(fit_window(read(), window, shares, 1))
    calls: list[Any] = [
        (job, mask, options, _on_own_scale(recipe.color_map(*curve), scale))
        for (job, scale), curve in zip(stills, curves, strict=True)
    ]
    results |= _batch.run_jobs(_batch.apply_map, calls, n_jobs, options.progress)
    calls = [(job, mask, options, recipe) for job in clips]
    results |= _batch.run_jobs(_deflicker_clip, calls, n_jobs, options.progress)
    return [results[job] for job in jobs]


def _sketch(job: Job, mask: Path | None, options: Options) -> tuple[Sketch, Scale] | None:
    with open_source(job.source, mask, options) as source:
        if source.medium.is_sequence:
            return None
        sketch = next(sketches(source))
        sketch.rescale(_guessed(source.scale))
        return sketch, source.scale


def _guessed(scale: Scale) -> float:
    """Return the factor that undoes a range guessed for one frame, which its neighbour may lack."""
    return scale.high if scale.kind in ("float", "integer") else 1.0


def _on_own_scale(color_map: ColorMap, scale: Scale) -> ColorMap:
    colors, shifts = (
        part / _guessed(scale) for part in (color_map.colors, color_map.displacements)
    )
    return color_map._replace(colors=colors, displacements=shifts)


def _deflicker_clip(job: Job, mask: Path | None, options: Options, recipe: Recipe) -> list[str]:
    with open_source(job.source, mask, options) as source:
        source.refuse_lut(job)
        curves = list(fit_window(sketches(source), recipe.parameters.window, None, options.n_jobs))
        return save(source, job, (recipe.color_map(*curve) for curve in curves))
