"""`normalize_files`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from skregot._fit._parameters import NormalizerParameters
from skregot._formats._photo import StrPath
from skregot._formats._registry import format_of_name
from skregot._utils._checks import check_shares
from skregot._utils._limits import LUT_SIZE, MAX_PIXELS, QUALITY
from skregot.io import _batch
from skregot.io._batch import FileResult
from skregot.io._common_palette import to_common_palette
from skregot.io._deflicker import deflicker
from skregot.io._paths import check_outputs, create_folders, names_a_file, plan_jobs


def normalize_files(
    images: StrPath | Iterable[StrPath],
    output: StrPath,
    *,
    mask: StrPath | None = None,
    lut: StrPath | None = None,
    lut_size: int = LUT_SIZE,
    preview: StrPath | None = None,
    quality: int = QUALITY,
    max_pixels: int = MAX_PIXELS,
    nodata: float | None = None,
    force: bool = False,
    progress: bool = False,
    **parameters: Any,
) -> list[FileResult]:
    """Carry picture files to one common palette, as ``skregot normalize`` does.

    Each file is read twice, so that only palettes stay in memory. One that fails is logged to
    the "skregot" logger, and the rest go on without it.

    Parameters
    ----------
    images : path or list of paths
        Files and folders. A folder's pictures are taken in the order of their names or, with
        `window`, in natural order. A video, an animation or a stack counts with all its frames.
    output : path
        The folder for the results, or a file name if the input is one file.
    mask, lut, lut_size, preview, quality, max_pixels, nodata, force, progress
        As in :func:`transfer_files`.
    **parameters
        Those of :class:`~skregot.OTBarycenterNormalizer`.

    Returns
    -------
    list of FileResult
        One for each picture, in order.
    """
    recipe, options = _batch.configure(
        NormalizerParameters,
        parameters,
        max_pixels=max_pixels,
        lut_size=lut_size,
        quality=quality,
        force=force,
        nodata=nodata,
        progress=progress,
    )
    pictures, single = _batch.find_sources(images, natural=bool(recipe.parameters.window))
    weights = check_shares(recipe.parameters.weights, "weights", len(pictures), "pictures")
    mask_file = _batch.existing_file(mask, "mask")
    to_file = single and names_a_file(output) and format_of_name(Path(output)) is not None
    jobs = plan_jobs(pictures, Path(output), to_file, lut, preview)
    writes = _batch.writes_of(jobs)
    check_outputs(writes, [*pictures, *filter(None, [mask_file])], force)
    create_folders(writes)

    run = deflicker if recipe.parameters.window else to_common_palette
    return run(jobs, mask_file, options, recipe, weights)
