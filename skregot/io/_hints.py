"""What a file job says about `match`: which one "auto" chose, and when another would be closer."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, islice, pairwise

from skregot._match.pairs._overlap import georeferenced_overlap
from skregot._match.pairs._same_view import SmallView, share_a_view, small_view
from skregot.io._file_frame import FileFrame
from skregot.io._paths import Job
from skregot.io._registry import FORMATS, format_of_content
from skregot.io._sequence import Options, open_sequence


class Remark(str):
    """A note that is no warning. A batch logs it once, with the names of the files that gave it."""


TRY_AUTO = Remark("The pictures share a view, so --match auto will match them more closely.")
_MEANINGS = {
    "pixels": "the same view",
    "overlap": "part of a view in common",
    "content": "things of similar texture and colour",
    "palette": "the colours of all the references",
}


def match_remark(matches: Sequence[str]) -> Remark:
    """Name the methods that "auto" used, in a file's shots or in a set."""
    used = [f"{match} ({_MEANINGS[match]})" for match in _MEANINGS if match in matches]
    return Remark(f"Matched by {' and by '.join(used)}.")


def view_for_hint(frame: FileFrame) -> SmallView | None:
    """Return a frame's small view, or None if so much would be decoded that it slows the job."""
    return None if frame.is_tiled or len(frame.slices) > 1 else small_view(frame)


def mostly_share_a_view(views: Sequence[SmallView]) -> bool:
    """Return True if over half of the neighbours in a list of images evidently share a view."""
    return 2 * sum(share_a_view(*pair) for pair in pairwise(views)) > max(len(views) - 1, 0)


_SCENES_LOOKED_AT = 16  # whose headers are read for the hint


def mosaic_hint_warnings(jobs: list[Job], options: Options) -> list[str]:
    """Suggest --match overlap if the georeferencing of the first few scenes shows a mosaic."""
    tiffs = (job for job in jobs if format_of_content(job.source) is FORMATS["TIFF"])
    scenes = []
    quiet = replace(options, progress=False)
    for job in islice(tiffs, _SCENES_LOOKED_AT):
        # What is wrong with a file is told when it is read.
        with (
            suppress(ValueError, OSError),
            open_sequence(job.source, quiet, job.data_range) as source,
        ):
            frame = next(source.frames())
            if frame.georeference:
                scenes.append((job.source.name, frame.georeference, frame.size))
    for (name, here, size), (other_name, there, other_size) in combinations(scenes, 2):
        overlap = georeferenced_overlap(here, there, size, other_size)
        if overlap and overlap.is_partial and not overlap.is_assumed:
            return [
                f"{name} and {other_name} overlap only in part, so one palette for both can widen "
                "their seam. To match them where they meet, use --match overlap (match='overlap')."
            ]
    return []
