"""The reference files of a transfer, each read once, in the data range that its source implies."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

from numpy.typing import NDArray

from skregot._fit._config import FitConfig, Reference, Sample, pooled_samples, reference_of
from skregot._fit._frame import FrameSequence
from skregot._fit._parameters import TransferParameters
from skregot._fit._subsample import some_of
from skregot._fit._warnings import unused_range_warnings
from skregot._match.pairs._fitters import find_overlap
from skregot._match.pairs._overlap import georeferenced_overlap, projected
from skregot._match.pairs._same_view import share_a_view
from skregot._match.video._retiming import continued_clip, stretched_clip
from skregot._match.video._shots import read_reference, sample_of
from skregot._utils._messages import error_message
from skregot._utils._parallel import joblib_map
from skregot._utils._progress import with_progress
from skregot.color._channels import Channels, commonest_channels, pair_channels
from skregot.color._data_range import DataRange
from skregot.color._palette import require_colors
from skregot.color._units import is_mixed, ranges_of
from skregot.color._value_stats import ValueStats
from skregot.io._bands import band_of, check_one_band
from skregot.io._batch import report_notes
from skregot.io._color_spaces import tagged_for
from skregot.io._file_frame import FileFrame
from skregot.io._hints import TRY_AUTO, view_for_hint
from skregot.io._paths import Companion, Job, check_as_long
from skregot.io._save import PreviewPanel, outlined
from skregot.io._sequence import FileSequence, Options, open_sequence


class References:
    """Finds each source's reference. One for all is read at once, and any others on demand."""

    def __init__(
        self,
        files: Companion,
        masks: Companion | None,
        config: FitConfig,
        options: Options,
        shown: bool,
        is_pooled: bool,
    ) -> None:
        self._files = files
        self._masks = masks
        self._is_pooled = is_pooled
        self._config = config
        self._options = options
        self._shown = shown
        self.is_one = is_pooled or not (files.is_folder or (masks and masks.is_folder))
        self._only = self._read_for(files.path, None) if self.is_one else None
        self._reordered: dict[tuple[str, ...], ReferenceFile] = {}  # the only one, by its names

    def of(self, source: Path, channels: Channels | None) -> "ReferenceFile":
        """Return a source's reference, whose named channels come in the order of `channels`."""
        if self._only is None:
            return self._read_for(source, channels)
        if not channels or not any(
            pair_channels(read, channels).order for read in self._only.named
        ):
            return self._only
        if channels.keys not in self._reordered:
            self._reordered[channels.keys] = self._read_for(source, channels)
        return self._reordered[channels.keys]

    def _read_for(self, source: Path, channels: Channels | None) -> "ReferenceFile":
        settings = self._config, replace(self._options, channels=channels), self._shown
        if self._is_pooled:
            return PooledReference(self._files, self._masks, *settings)
        mask = self._masks and Companion(self._masks.of(source), self._masks.role)
        return ReferenceFile(self._files.of(source), mask, *settings)


class ReferenceFile:
    """One reference, whose palette is cached for each data range that it is read in."""

    def __init__(
        self,
        path: Path,
        mask: Companion | None,
        config: FitConfig[TransferParameters],
        options: Options,
        is_previewed: bool,
    ) -> None:
        self.path = path
        self._config = config
        stated = config.parameters.range_beside_reference
        self._options = replace(options, mask=mask, fit_mask=None, stated_range=stated)
        self._by_ranges: dict[tuple[DataRange, ...], Reference] = {}
        self._band = band_of(path)
        self._stats: dict[bool, list[ValueStats]] = {}  # by whether its depth is read
        with open_sequence(path, self._options) as opened:
            self._stats[False] = [self._measured(opened, False)]
            self._ranges = ranges_of(self._stats[False], stated)  # one for each of its pictures
            file = opened.with_data_range(self._ranges[0]).for_hints()
            if not config.parameters.is_paired:
                self._by_ranges[self._key] = reference = read_reference(config, file)
                require_colors(reference.sample, file.name)
            report_notes(path, file.notes)
            self._stored_channels = file.stored_channels
            self._space = file.reader.still.space
            self.named = [file.channels]  # of each of its pictures, as they are read
            first = next(file.frames(upright=True))
            self._georeference = first.georeference
            self._size = first.size
            self._view = view_for_hint(first) if options.gives_hints else None
            self._panel = PreviewPanel(first).before if is_previewed else None

    def beside(self, source: FileSequence, job: Job) -> tuple[FileSequence, Self]:
        """Return a source and this reference, in the ranges that they have beside each other.

        The source may get the reference's HDR or SDR tags too.
        """
        parameters = self._config.parameters
        if self._band and (band := band_of(job.source)) not in ("", self._band):
            raise ValueError(
                f"It is of the band {band}, but the reference {self.path} is of {self._band}. "
                "Give it a reference of its own band."
            )
        others = [*job.peers, *[ValueStats("uint8")] * job.loses_depth]
        reads_depth = bool(parameters.reference_range) or is_mixed(
            [source.stats(), *others, *self._stats[False]]
        )
        if reads_depth not in self._stats:
            with open_sequence(self.path, self._options) as file:
                self._stats[reads_depth] = [self._measured(file, reads_depth)]
        source_stats = [source.stats(reads_depth), *others]
        ranges = ranges_of(
            source_stats + self._stats[reads_depth],
            parameters.data_range,
            len(source_stats),
            parameters.reference_range,
        )
        reference = copy(self)
        reference._ranges = ranges[len(source_stats) :]
        source = tagged_for(source.with_data_range(ranges[0]), job, self._space, parameters)
        notes = unused_range_warnings([ranges[0], *reference._ranges], parameters.data_range)
        notes += pair_channels(self._stored_channels, source.channels).notes
        return source.with_notes(notes), reference

    def colors(self) -> Reference:
        """Return its palette, with the sample that it was clustered from."""
        if self._key not in self._by_ranges:
            self._by_ranges[self._key] = self._read_colors()
        return self._by_ranges[self._key]

    @property
    def _key(self) -> tuple[DataRange, ...]:
        return tuple(dict.fromkeys(each._replace(clip=False) for each in self._ranges))

    def _measured(self, file: FileSequence, reads_depth: bool) -> ValueStats:
        # Pairs may come from a corner of a mosaic, which is not worth decoding whole.
        return file.stats(reads_depth, is_sampled=self._config.parameters.is_paired)

    def _read_colors(self) -> Reference:
        with open_sequence(self.path, self._options, self._ranges[0]) as file:
            return read_reference(self._config, file)

    @contextmanager
    def paired_with(
        self, source: FileSequence, each_frame: bool = False
    ) -> Iterator[FrameSequence]:
        """Open it, to be compared with a source frame by frame.

        A clip is retimed if `match` allows it. With `each_frame`, "overlap" does not, since the
        frames after those that a continued clip shares would have no map.
        """
        parameters = self._config.parameters
        options = replace(self._options, progress=False)  # the source's bar stands for both
        with open_sequence(self.path, options, self._ranges[0]) as file:
            retimed: FrameSequence | None = None
            if source.is_by_slice and file.by_slice().n_frames == source.n_frames:
                retimed = file.by_slice()
            elif file.is_sequence:
                if parameters.match == "auto" or (parameters.match == "overlap" and not each_frame):
                    retimed = continued_clip(source, file)
                if parameters.may_use_content:
                    retimed = retimed or stretched_clip(source, file)
                if not retimed:
                    name = f"the reference {file.name}"
                    check_as_long(source.name, source.reader, name, file.reader)
            yield retimed or file

    def shared_view_notes(self, source: FileSequence) -> list[str]:
        """Name a closer `match` than one of palettes, if the source shares a view with it."""
        view = self._view if source.options.gives_hints else None
        if self._config.parameters.is_paired or (self._georeference is None and view is None):
            return []
        frame = next(source.frames())
        overlap = georeferenced_overlap(
            frame.georeference, self._georeference, frame.size, self._size
        )
        if not overlap or overlap.is_assumed or not overlap.is_partial:
            source_view = view and view_for_hint(frame)
            return [TRY_AUTO] if view and source_view and share_a_view(source_view, view) else []
        return [
            f"It overlaps {self.path.name} only in part. To compare only the ground that they "
            "share, use --match overlap (match='overlap')."
        ]

    def panels(self, frame: FileFrame, before: NDArray) -> list[NDArray]:
        """Return the thumbnails of a source and the reference, with any overlap outlined."""
        assert self._panel is not None
        overlap = None
        if self._config.parameters.match == "overlap":
            with open_sequence(self.path, self._options, self._ranges[0]) as file:
                overlap = find_overlap(frame, next(file.frames()), self._config.parameters.n_jobs)
        if overlap is None:
            return [before, self._panel]
        here = overlap.outline()
        there = projected(overlap.matrix, here)
        return [outlined(before, here / frame.size), outlined(self._panel, there / self._size)]


class _PoolMember(NamedTuple):
    """A picture of a pooled reference, with its sample in the range that it was last read in."""

    path: Path
    stats: ValueStats
    data_range: DataRange
    sample: Sample
    channels: Channels | None


class PooledReference(ReferenceFile):
    """A folder's pictures as one palette. The first stands for them in a preview."""

    def __init__(
        self,
        files: Companion,
        masks: Companion | None,
        config: FitConfig[TransferParameters],
        options: Options,
        is_previewed: bool,
    ) -> None:
        chosen = some_of(len(files.files), config.max_references, config.seed)
        paths = [files.files[index] for index in chosen]
        stated = config.parameters.range_beside_reference
        member_options = replace(
            options, mask=masks, fit_mask=None, stated_range=stated, progress=False
        )
        check_one_band(paths, f"The pictures of {files.path}")
        self._name = str(files.path)
        size = max(config.sample_size // len(paths), 1)
        self._read = partial(_read_member, config, member_options, size)
        self._members: list[_PoolMember] = []
        outcomes = joblib_map(partial(_try_member, self._read), paths, options.n_jobs)
        outcomes = with_progress(outcomes, "Reading the reference", len(paths), options.progress)
        for path, outcome in zip(paths, outcomes, strict=True):
            if isinstance(outcome, str):
                cause = outcome.removeprefix(f"{path}: ")
                report_notes(path, [f"It is left out of the reference. {cause}"])
            else:
                self._members.append(outcome)
        first = next((member for member in self._members if len(member.sample.colors)), None)
        if first is None:
            raise ValueError(f"The reference {files.path} has no picture with colours to take.")
        super().__init__(first.path, masks, config, options, is_previewed)
        self._stats = {
            reads_depth: [member.stats for member in self._members] for reads_depth in (False, True)
        }
        self._ranges = ranges_of(self._stats[True], stated)
        self._georeference = self._view = None
        self._by_ranges = {}
        self.named = [member.channels for member in self._members]
        common = commonest_channels(self.named)
        if any(pair_channels(channels, common).order for channels in self.named):
            self._read = partial(
                _read_member, config, replace(member_options, channels=common), size
            )
            self._members = [self._read(member.path) for member in self._members]
            self.named = [member.channels for member in self._members]
        self.colors()

    def _read_colors(self) -> Reference:
        samples = [
            member.sample
            if data_range._replace(clip=False) == member.data_range._replace(clip=False)
            else self._read(member.path, data_range).sample
            for member, data_range in zip(self._members, self._ranges, strict=True)
        ]
        return reference_of(self._config, pooled_samples(samples)._replace(name=self._name))

    @contextmanager
    def paired_with(
        self, source: FileSequence, each_frame: bool = False
    ) -> Iterator[FrameSequence]:
        """Open the first picture as a still, since a pool has no frames to pair."""
        with open_sequence(self.path, replace(self._options, progress=False)) as file:
            file.is_sequence = False
            yield file


def _read_member(
    config: FitConfig, options: Options, size: int, path: Path, data_range: DataRange | None = None
) -> _PoolMember:
    with open_sequence(path, options, data_range) as file:
        sample = sample_of(config, file, size)
        return _PoolMember(path, file.stats(True, True), file.data_range, sample, file.channels)


def _try_member(read: Callable[[Path], _PoolMember], path: Path) -> _PoolMember | str:
    """Return the member, or why it cannot be read."""
    try:
        return read(path)
    except (ValueError, OSError, ImportError) as error:
        return error_message(error)
