"""Local deflickering: gain fields that take each point of a frame to its mean over nearby frames.

Only consecutive frames are compared, since the least has moved between those. They are registered
by DIS optical flow, and a smooth log gain is fitted between them. Those steps are accumulated along
the flow, and weighted as in `_deflicker`.

The effect of the tuned constants is measured by benchmarks/uneven.py.

References
----------
T. Kroeger, R. Timofte, D. Dai and L. Van Gool, "Fast optical flow using dense inverse search",
ECCV, 2016.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise, takewhile, tee
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._frame import Frame
from skregot._match.pairs._inliers import pair_weights
from skregot._match.pairs._thin_plate import MAX_SMOOTHING, GainFieldFit
from skregot._match.pairs._view import block_sums, view_axes
from skregot._match.video._deflicker import half_width, local_linear_weights
from skregot._match.video._shots import with_cuts
from skregot._utils._parallel import thread_imap
from skregot._utils._streams import with_neighbors
from skregot.color._gain_field import LOG_GAIN, apply_gain_field
from skregot.color._thumbnail import Thumbnail, counted_colors, thumbnail_positions

_PIXELS = 160 * 90  # the area of a flow thumbnail
# For the flow's input: the high-pass filter's width in pixels, and the log contrast that saturates.
_DETAIL = 1.5
_FULL_DETAIL = 0.25


class FlowThumbnail(NamedTuple):
    """A box-filtered copy of a frame, small enough for optical flow between all frames."""

    colors: NDArray  # (height, width, d), on the unit scale
    valid: NDArray  # (height, width): false where any point is masked or background

    def detail(self) -> NDArray:
        """Return the high-passed log brightness as uint8, which a smooth gain does not change."""
        import cv2

        grey = np.abs(self.colors).mean(axis=2)
        logs = np.log(grey + 0.1 * grey.mean() + 1e-20)
        fine = logs - cv2.GaussianBlur(logs, (0, 0), _DETAIL)
        return (128 + 127 * np.tanh(fine / _FULL_DETAIL)).astype(np.uint8)


def flow_thumbnail_of(image: Frame) -> FlowThumbnail:
    """Read a frame at about 160 x 90 pixels."""
    rows, columns, k = view_axes(image.size, _PIXELS)
    colors, used = counted_colors(image.points(rows, columns), image.data_range, image.background)
    colors = colors.astype(np.float32).reshape(len(rows), len(columns), -1)
    hidden = ~used.reshape(len(rows), len(columns))
    return FlowThumbnail(block_sums(colors, k) / k**2, block_sums(hidden, k) == 0)


# In each iteration.
_SMOOTHING_LENGTHS = MAX_SMOOTHING, MAX_SMOOTHING / 2.5, MAX_SMOOTHING / 4, MAX_SMOOTHING / 4
_CELL = 2  # pixels along a cell
_PATCH = 4  # cells along a patch
_MIN_CELLS = 32  # valid in both frames, that a step needs
_FLOW_FROM = 16  # the shortest side, in pixels, for which flow is computed


class GainStep(NamedTuple):
    """The change from one frame to the next, at the nodes of a gain field over the later frame."""

    logs: NDArray  # (rows, columns, d): the log gain, less its mean, which the curves correct
    origins: NDArray  # (rows, columns, 2): the backward flow, as (x, y) in nodes


def step_between(earlier: FlowThumbnail, later: FlowThumbnail) -> GainStep | None:
    """Fit the gain between two consecutive frames, or return None if they overlap too little."""
    import cv2

    if earlier.colors.shape != later.colors.shape:
        return None
    height, width, d = later.colors.shape
    flow = _flow(later, earlier)
    rows, columns = np.indices((height, width), np.float32)
    origins = np.dstack([columns, rows]) + flow
    is_inside = ((origins > -0.5) & (origins < (width - 0.5, height - 0.5))).all(axis=2)
    valid = later.valid & is_inside & (sampled(earlier.valid.astype(np.float32), origins) > 0.99)

    row, column = np.nonzero(block_sums(~valid, _CELL) == 0)
    if len(row) < _MIN_CELLS:
        return None
    before, after = (
        block_sums(colors, _CELL)[row, column].astype(float)
        for colors in (sampled(earlier.colors, origins), later.colors)
    )
    positions = _CELL * (np.column_stack([column, row]) + 0.5) / (width, height)
    patches = row // _PATCH * width + column // _PATCH
    logs = _uneven_gain(
        GainFieldFit((width, height), d, positions, patches, offsets=False), before, after, patches
    )
    n_rows, n_columns = logs.shape[:2]
    coarse = cv2.resize(flow, (n_columns, n_rows), interpolation=cv2.INTER_AREA)
    return GainStep(
        logs, coarse * np.array([(n_columns - 1) / width, (n_rows - 1) / height], np.float32)
    )


def sampled(values: NDArray, positions: NDArray) -> NDArray:
    """Interpolate an image bilinearly at (x, y) positions (h, w, 2), with its edges repeated."""
    import cv2

    found = cv2.remap(values, positions, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return found.reshape(*positions.shape[:2], *values.shape[2:])


def _flow(source: FlowThumbnail, target: FlowThumbnail) -> NDArray:
    import cv2

    if min(source.valid.shape) < _FLOW_FROM:
        return np.zeros((*source.valid.shape, 2), np.float32)
    finder = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    finder.setFinestScale(0)
    return finder.calc(source.detail(), target.detail(), None)


def _uneven_gain(field: GainFieldFit, before: NDArray, after: NDArray, patches: NDArray) -> NDArray:
    faint = 0.01 * np.abs(after).mean() + 1e-20
    before = before * np.median((np.abs(after) + faint) / (np.abs(before) + faint), axis=0)
    corrected = before
    weights = np.ones(len(before))
    for width in _SMOOTHING_LENGTHS:
        weights = pair_weights(corrected, after, patches, weights)
        field.refit(corrected, after, weights, width)
        corrected = field.corrected(before)
    overall = np.average(np.log(field.corrected(np.ones_like(before))), axis=0, weights=weights)
    return (field.gain_field[..., LOG_GAIN] - overall).astype(np.float32)


# No point moves by more than this many times its median change from one step to the next. Flicker
# persists, whereas a shadow or a passing lorry is soon over.
_MAX_CORRECTION = 1.2
# The frames on each side in that median, and the width in nodes by which it is blurred.
_FLICKER_FRAMES = 11
_FLICKER_BLUR = 2.0


def deflicker_locally(
    frames: Iterable[tuple[Thumbnail, FlowThumbnail | None]], window: int, n_jobs: int | None
) -> Iterator[tuple[Thumbnail, NDArray | None]]:
    """Yield each frame's thumbnail under its gain field, and that field, or None if it has none."""
    for_cuts, for_steps, for_thumbnails = tee(frames, 3)
    cuts = with_cuts(thumbnail for thumbnail, _ in for_cuts)
    shown = (
        (None if thumbnail.is_flat else flow_thumbnail, is_cut)
        for (thumbnail, is_cut), (_, flow_thumbnail) in zip(cuts, for_steps, strict=True)
    )
    steps = thread_imap(_step, pairwise(chain([(None, True)], shown)), n_jobs)
    surroundings = with_neighbors(steps, max(3 * window // 2, _FLICKER_FRAMES))
    for (near, centre), (thumbnail, _) in zip(surroundings, for_thumbnails, strict=True):
        gain_field = _gain_field(_of_shot(near[centre::-1]), _of_shot(near[centre + 1 :]), window)
        if gain_field is not None:
            corrected = apply_gain_field(gain_field, thumbnail.channels.T, thumbnail_positions())
            thumbnail = Thumbnail(
                np.ascontiguousarray(corrected.T, np.float32),
                thumbnail.used,
                thumbnail.stage_position,
            )
        yield thumbnail, gain_field


def _step(image_pair: tuple[tuple[FlowThumbnail | None, bool], ...]) -> GainStep | None:
    (earlier, _), (later, is_cut) = image_pair
    return step_between(earlier, later) if earlier and later and not is_cut else None


def _of_shot(steps: list[GainStep | None]) -> list[GainStep]:
    return list(filter(None, takewhile(bool, steps)))


def _gain_field(before: list[GainStep], after: list[GainStep], window: int) -> NDArray | None:
    """Return a frame's gain field from the steps on each side of it, the nearest first."""
    import cv2

    half = half_width(window, len(before), len(after))
    n_used = int(np.ceil(half)) - 1
    earlier = _along(before[:n_used], -1)
    later = _along(after[:n_used], 1)
    if len(earlier) + len(later) < 2:  # a line goes through any two frames
        return None
    times = np.arange(-len(earlier), len(later) + 1)
    weights = local_linear_weights(times, 1 - (times / half) ** 2)[times != 0]
    logs = np.tensordot(weights, [*earlier[::-1], *later], 1)

    near = [step.logs for step in (*before[:_FLICKER_FRAMES][::-1], *after[:_FLICKER_FRAMES])]
    flicker = np.median(np.abs(np.diff(near, axis=0)).mean(axis=3), axis=0)
    allowed = _MAX_CORRECTION * cv2.GaussianBlur(flicker, (0, 0), _FLICKER_BLUR)[..., None]
    gain_field = np.zeros((*logs.shape, 2), np.float32)
    gain_field[..., LOG_GAIN] = logs.clip(-allowed, allowed)
    return gain_field


def _along(steps: list[GainStep], direction: int) -> list[NDArray]:
    """Accumulate the steps along the flow, into each further frame's log gain at these nodes."""
    if not steps:
        return []
    rows, columns = np.indices(steps[0].logs.shape[:2], np.float32)
    positions = np.dstack([columns, rows])
    totals = [np.zeros_like(steps[0].logs)]
    for step in steps:
        # A step lies over the later of its frames.
        moved = positions - direction * sampled(step.origins, positions)
        totals.append(
            totals[-1] + direction * sampled(step.logs, moved if direction > 0 else positions)
        )
        positions = moved
    return totals[1:]
