"""The job behind ``skregot transfer``: a map for each shot or frame, or one for all the files."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import NamedTuple, Unpack

from skregot._fit._config import (
    Colors,
    FitConfig,
    Reference,
    Sample,
    colors_of,
    pooled_samples,
    reference_of,
)
from skregot._fit._fitter import Inputs, Pairing, PairingOutcome, Transfer
from skregot._fit._parameters import TransferKeywords, TransferParameters
from skregot._formats._still import StrPath
from skregot._match._choice import choose_fitter
from skregot._match.pairs._fitters import check_any_shared, closest_match, pooled_pairs
from skregot._match.video._key_frames import EachFrame, pairings_by_shot
from skregot._match.video._shots import read_shots, sample_of
from skregot._numba._scope import compute_scope
from skregot._utils._checks import LUT_SIZE, MAX_PIXELS
from skregot._utils._messages import warn
from skregot._utils._parallel import thread_count
from skregot.color._icc import same_look
from skregot.color._map import ColorMap
from skregot.color._palette import SAMPLE_SIZE
from skregot.io._bands import check_one_band
from skregot.io._batch import FileResult, JobBatch, configure, find_sources, report_remark
from skregot.io._hints import match_remark
from skregot.io._paths import (
    Companion,
    Job,
    check_outputs,
    common_root,
    create_folders,
    files_of,
    names_a_file,
    paths_of,
    plan_jobs,
    side_files,
    writes_of,
)
from skregot.io._reference import ReferenceFile, References
from skregot.io._save import check_output, save, write_lut
from skregot.io._sequence import FileSequence, Options, open_sequence
from skregot.transport._solve import worst_shortfall


@compute_scope()
def transfer_files(
    sources: StrPath | Iterable[StrPath],
    reference: StrPath,
    output: StrPath,
    *,
    recursive: bool = False,
    pool_reference: bool = False,
    one_map: bool = False,
    each_frame: bool = False,
    mask: StrPath | None = None,
    fit_mask: StrPath | None = None,
    reference_mask: StrPath | None = None,
    lut: StrPath | None = None,
    lut_size: int = LUT_SIZE,
    preview: StrPath | None = None,
    quality: int | None = None,
    max_pixels: int = MAX_PIXELS,
    nodata: float | None = None,
    force: bool = False,
    skip_existing: bool = False,
    progress: bool = False,
    **parameters: Unpack[TransferKeywords],
) -> list[FileResult]:
    """Give picture files the colours of a reference, as ``skregot transfer`` does.

    Files are shared out through joblib. One that fails is logged to the "skregot" logger, and
    the rest go on.

    Parameters
    ----------
    sources : path or list of paths
        Files and folders. A video, an animation or a stack gets one map for each of its shots.
    reference : path
        The picture or video to take colours from, or a folder with one of the same name for
        each source.
    output : path
        A folder, or a file name if the source is one file.
    recursive : bool, default=False
        Search folders inside folders too. The outputs mirror the tree below the deepest folder
        that holds all the sources, and so may folders of masks and references.
    pool_reference : bool, default=False
        Take the pictures of a `reference` folder together, as one palette. Each has the same
        weight, and of more than 1024, `random_state` picks that many.
    one_map : bool, default=False
        Fit one map to all the sources together, as for the frames of a shot.
    each_frame : bool, default=False
        Match each frame of a clip separately, which removes drift. A reference that is a
        clip is then paired by frame. The slices of a volume with no time count as frames.
    mask : path, default=None
        A picture of the same size, white where to recolour; grey blends. Any mask may be a folder,
        paired with the sources by name, or a clip, paired by frame.
    fit_mask, reference_mask : path, default=None
        White where the source's and the reference's pixels are used to fit the map. With no
        `fit_mask`, `mask` serves as one.
    lut, preview : path, default=None
        Where to write each map as a .cube file, and each source, reference and result side by
        side: a folder, or a file name, to which the name of each of several sources is added.
        A `lut` that ends in .png is a Hald CLUT.
    lut_size : int, default=33
        The LUT's nodes along each axis. A Hald CLUT has a square number, and 64 by default.
    quality : int, default=None
        As in :func:`imwrite`, and for video too. If None, a file that nothing changes is copied.
    max_pixels : int, default=1_000_000_000
        As in :func:`imread`. A TIFF that stays a TIFF is read in pieces, and may be larger.
    nodata : float, default=None
        The value of pixels that hold no data, for files that do not state one.
    force : bool, default=False
        Overwrite existing outputs. Inputs are never overwritten.
    skip_existing : bool, default=False
        Leave existing outputs as they are, and do the rest, as after a batch was stopped.
    progress : bool, default=False
        Show a progress bar on a terminal.
    **parameters
        Those of :class:`~skregot.RegularizedOTColorTransfer`. `n_jobs` counts files at once.

    Returns
    -------
    list of FileResult
        One for each picture, in order.
    """
    paths = paths_of(sources)
    is_pooled = pool_reference and Path(reference).is_dir()
    if is_pooled and parameters.get("match") == "auto":
        parameters["match"] = "palette"
        report_remark(match_remark(["palette"]))
    config, options = configure(TransferParameters, parameters, locals(), paths)
    if each_frame and (one_map or lut):
        flag = "--one-map (one_map)" if one_map else "--lut (lut)"
        raise ValueError(f"--each-frame gives every frame a map of its own. Leave out {flag}.")
    if pool_reference and not is_pooled:
        warn(["pool_reference has no effect, since the reference is not a folder. Leave it out."])
    if is_pooled and config.parameters.is_paired:
        raise ValueError(
            f"--pool-reference gives a palette, which --match {config.parameters.match} cannot "
            "pair with a picture. Leave out one of them."
        )
    outputs = [Path(path) for path in (output, lut, preview) if path is not None]
    companions = [reference_mask, None if is_pooled else reference]
    pictures, single = find_sources(paths, options, [*outputs, *companions])
    root = options.root
    # A pool's masks go with its pictures, and not with the sources.
    mask_root = common_root([Path(reference)]) if root and is_pooled else root
    masks = Companion.optional(reference_mask, "reference mask", mask_root)
    reference_files = Companion(
        reference, "reference", root, [*outputs, masks.path] if masks else outputs
    )
    to_file = single and names_a_file(output)
    jobs = plan_jobs(pictures, Path(output), to_file, None if one_map else lut, preview, root)
    (common_lut,) = side_files(pictures[:1], lut if one_map else None, ".cube", None)
    writes = [*writes_of(jobs), (pictures[0], common_lut)]
    check_outputs(
        writes,
        [*pictures, *files_of(reference_files, masks, options.mask, options.fit_mask)],
        options.allows_existing,
    )
    if one_map or is_pooled or not reference_files.is_folder:
        check_one_band(pictures, "The sources")

    options = replace(options, upright=config.parameters.is_paired)
    references = References(reference_files, masks, config, options, bool(preview), is_pooled)
    create_folders(writes)
    batch = JobBatch(jobs, options)
    batch.copy_labels()
    if one_map:
        return transfer_as_one(config, batch, options, references, common_lut)
    work = {
        job: partial(transfer_file, config, job, options.of_job(index), references, each_frame)
        for index, job in enumerate(batch.remaining)
    }
    return batch.write(work)


ShotMap = tuple[int, ColorMap]  # its number of frames, and its map
_ONE_FRAME = "--each-frame has no effect on one picture, which gets its own map anyway."


@contextmanager
def _open_pair(
    job: Job, options: Options, references: References
) -> Iterator[tuple[FileSequence, ReferenceFile]]:
    with open_sequence(job.source, options) as file:
        yield references.of(job.source, options.channels or file.channels).beside(file, job)


def transfer_file(
    config: FitConfig, job: Job, options: Options, references: References, each_frame: bool
) -> list[str]:
    """Fit and write one file, and return its warnings."""
    with _open_pair(job, options, references) as (source, reference_file):
        check_output(source, job)
        if not each_frame:
            return _save_shots(config, job, source, reference_file)
        if source.reader.depths and source.n_frames == source.reader.n_positions:  # with no time
            source = source.by_slice()
        if source.is_sequence:
            return _save_frames(config, job, source, reference_file)
        return [_ONE_FRAME, *_save_shots(config, job, source, reference_file)]


def _save_frames(
    config: FitConfig, job: Job, source: FileSequence, reference_file: ReferenceFile
) -> list[str]:
    # Neighbouring sections look like one view, but their pixels are not of the same things.
    hints = [] if source.is_by_slice else reference_file.shared_view_notes(source)
    with reference_file.paired_with(source, each_frame=True) as reference:
        fits = EachFrame(choose_fitter(config), source, reference, reference_file.colors)
        maps = fits.maps(thread_count(source.options.n_threads), fits_all=source.is_by_slice)
        notes = save(source, job, maps, reference_file)
    return hints + fits.notes + notes + _auto_remarks(config, [fits.match])


def _save_shots(
    config: FitConfig, job: Job, source: FileSequence, reference_file: ReferenceFile
) -> list[str]:
    shots, notes = _fit_shots(config, source, reference_file)
    if job.lut and len(shots) > 1:
        for number, (_, color_map) in enumerate(shots, 1):
            path = job.lut.with_stem(f"{job.lut.stem}-{number:03}")
            notes += write_lut(source, path, color_map, source.options.allows_existing)
        notes.append(f"It has {len(shots)} shots, so a numbered LUT was written for each.")
        job = job._replace(lut=None)
    by_frame = chain.from_iterable(repeat(color_map, length) for length, color_map in shots)
    return notes + save(source, job, by_frame, reference_file)


def fit_warnings(config: FitConfig, fit: Transfer) -> list[str]:
    """Return a fit's warnings, with one more if its solver stopped short."""
    shortfall = worst_shortfall([fit.result], config.settings)
    return [*fit.notes, shortfall] if shortfall else fit.notes


def _fit_shots(
    config: FitConfig, source: FileSequence, reference_file: ReferenceFile
) -> tuple[list[ShotMap], list[str]]:
    """Return the map of each shot, and the warnings. A still is one shot."""
    fitter = choose_fitter(config)
    source = source.for_hints()
    notes = reference_file.shared_view_notes(source)
    found = read_shots(config, source) if source.is_sequence else [(1, None)]

    def palettes(shot_colors: Colors | None) -> tuple[Colors, Reference]:
        colors = shot_colors or colors_of(config, sample_of(config, source, config.sample_size))
        return colors, reference_file.colors()

    lengths = [length for length, _ in found]
    open_reference = partial(reference_file.paired_with, source)
    by_shot = pairings_by_shot(fitter, source, open_reference, lengths, config.sample_size)
    shots = []
    outcomes: list[PairingOutcome] = []
    matches = []
    with closing(by_shot):
        for number, (length, colors) in enumerate(found, 1):
            fit = fitter.fit(Inputs(partial(palettes, colors), partial(next, by_shot)))
            shots.append((length, fit.color_map))
            outcomes += fit.outcomes
            matches.append(closest_match(fit.outcomes))
            notes += fit_warnings(config, fit)
            if not matches[-1] and any(outcome.failure for outcome in fit.outcomes):
                notes.append(f"Shot {number} shares nothing with the reference, and is unchanged.")
    check_any_shared(outcomes)
    return shots, notes + _auto_remarks(config, matches)


def _auto_remarks(config: FitConfig, matches: list[str]) -> list[str]:
    return [match_remark(matches)] if config.parameters.match == "auto" and any(matches) else []


class _FileSample(NamedTuple):
    """What one file adds to the fit."""

    sample: Sample
    notes: list[str]
    parts: list[Pairing]  # if pixels are paired
    reference: Sample | None = None  # if they are not, and each file has a reference of its own


def transfer_as_one(
    config: FitConfig, batch: JobBatch, options: Options, references: References, lut: Path | None
) -> list[FileResult]:
    """Fit one map to all the files, which must have the first one's channels, and write them."""
    options = replace(options, channels=batch.share_stats())
    size = max(SAMPLE_SIZE // max(len(batch.remaining), 1), 64)
    indices = {job: index for index, job in enumerate(batch.remaining)}
    reading = {
        job: partial(
            _sample_file,
            FitConfig(config.parameters, config.seed + indices[job]),
            job,
            options.of_job(indices[job]),
            references,
            size,
        )
        for job in batch.remaining
    }
    file_samples = dict(batch.read(reading, _check_beside))
    if not file_samples:
        return batch.write({})
    first = next(iter(file_samples))
    fit = _fit(config, list(file_samples.values()), references, first, options)
    work = {}
    for job, file_sample in file_samples.items():
        job = job._replace(lut=lut) if job is first else job
        notes = file_sample.notes + fit_warnings(config, fit)
        work[job] = partial(_apply, job, options, references, fit.color_map, notes)
    return batch.write(work)


def _sample_file(
    config: FitConfig, job: Job, options: Options, references: References, size: int
) -> _FileSample:
    with _open_pair(job, options, references) as (source, reference_file):
        check_output(source, job)
        if not config.parameters.is_paired:
            source = source.for_hints()
            reference_sample = None
            if not references.is_one:
                colors, sample = reference_file.colors()[:2]
                reference_sample = Sample(
                    colors.name, sample[:: max(len(sample) // size, 1)], colors.icc
                )
            notes = reference_file.shared_view_notes(source)
            return _FileSample(sample_of(config, source, size), notes, [], reference_sample)
        n_frames = sum(1 for _ in source.frames())  # a video's own count is an estimate
        open_reference = partial(reference_file.paired_with, source)
        (parts,) = pairings_by_shot(choose_fitter(config), source, open_reference, [n_frames], size)
    notes = []
    if all(part.outcome.failure for part in parts):
        notes.append("It shares nothing with the reference, and took the map of the others.")
    return _FileSample(Sample(source.name, pooled_pairs(parts).source, source.icc), notes, parts)


def _check_beside(file_sample: _FileSample, first: _FileSample) -> None:
    _check_poolable(file_sample.sample, first.sample)
    if file_sample.reference and first.reference:
        _check_poolable(file_sample.reference, first.reference)


def _fit(
    config: FitConfig,
    file_samples: list[_FileSample],
    references: References,
    first: Job,
    options: Options,
) -> Transfer:
    def palettes() -> tuple[Colors, Reference]:
        colors = colors_of(config, pooled_samples([file.sample for file in file_samples]))
        if references.is_one:
            with _open_pair(first, options, references) as (_, reference_file):
                return colors, reference_file.colors()
        samples = [file.reference for file in file_samples if file.reference]
        return colors, reference_of(config, pooled_samples(samples))

    def pairings() -> list[Pairing]:
        return [part for file in file_samples for part in file.parts]

    fit = choose_fitter(config).fit(Inputs(palettes, pairings))
    check_any_shared(fit.outcomes)
    return fit._replace(notes=fit.notes + _auto_remarks(config, [fit.match]))


def _check_poolable(sample: Sample, first: Sample) -> None:
    if sample.colors.shape[1] != first.colors.shape[1] or not same_look(sample.icc, first.icc):
        raise ValueError(
            f"{sample.name}: Its channels or colour profile are not those of {first.name}, so one "
            "map cannot serve both. Convert it, or recolour it on its own."
        )


def _apply(
    job: Job, options: Options, references: References, color_map: ColorMap, notes: list[str]
) -> list[str]:
    with _open_pair(job, options, references) as (source, reference_file):
        return notes + save(source, job, repeat(color_map), reference_file)
