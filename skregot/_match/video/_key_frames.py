"""Transfer to a reference over a clip: pairing its frames, and a map for every frame.

A fit for each frame would be slow, and would flicker as things move. So `EachFrame` deflickers the
clip, fits key frames, and interpolates the two nearest maps for the frames between them.
"""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import islice, pairwise, repeat

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import (
    Colors,
    Reference,
    colors_of_frame,
    reference_of,
    sample_of_frame,
)
from skregot._fit._fitter import Fitter, Inputs, Pairing, PairingOutcome, Transfer
from skregot._fit._frame import Frame, FrameSequence
from skregot._match.pairs._fitters import check_any_shared
from skregot._match.video._deflicker import FrameCurves, deflicker
from skregot._match.video._retiming import RetimedClip
from skregot._utils._parallel import thread_imap
from skregot._utils._streams import zip_strict
from skregot.color._curves import apply_curves
from skregot.color._map import ColorMap, map_colors
from skregot.transport._solve import TransportResult, worst_shortfall, worst_unconverged

_MAX_FRAMES_PAIRED = 6  # in a shot, since registration is slow
_MAX_FRAMES_IN_REGISTER = 64


def frame_pairs(source: FrameSequence, reference: FrameSequence) -> Iterator[tuple[Frame, Frame]]:
    """Yield each source frame with its reference: the one still, or the same frame of a clip."""
    if not reference.is_sequence:
        return zip(source.frames(), repeat(next(reference.frames())), strict=False)
    if isinstance(reference, RetimedClip):
        return zip(source.frames(), reference.frames(), strict=False)
    message = f"It has more or fewer frames than {reference.name}. Trim the longer."
    return zip_strict(source.frames(), reference.frames(), message)


def pairings_by_shot(
    fitter: Fitter,
    source: FrameSequence,
    open_reference: Callable[[], AbstractContextManager[FrameSequence]],
    lengths: Sequence[int],
    size: int,
) -> Generator[list[Pairing], None, None]:
    """Yield, for each shot of these `lengths`, about `size` pairs from evenly spaced frames.

    If a shot starts with frames that the reference ends with, only those are used.
    """
    config = fitter.config
    most = _MAX_FRAMES_PAIRED if config.parameters.match != "pixels" else _MAX_FRAMES_IN_REGISTER
    with open_reference() as reference:
        frames = frame_pairs(source, reference)
        n_shared = reference.n_shared if isinstance(reference, RetimedClip) else 0
        for number, length in enumerate(lengths, 1):
            span = min(length, n_shared) if n_shared > 0 else length
            count = min(span, most)
            chosen = set(((np.arange(count) + 0.5) * span / count).astype(int).tolist())
            pairings = [
                fitter.pair(*frame_pair, config.seed + index, size // count)
                for index, frame_pair in enumerate(islice(frames, length))
                if index in chosen
            ]
            if number == len(lengths):
                next(frames, None)  # raises if the reference is longer
            yield pairings
            n_shared -= length


_WINDOW = 15  # frames, for the deflickering
_KEY_SPACING = 4  # frames
# In a shot of no more frames, such as a time-lapse, each may differ much from the next, so all are
# keys.
_SHORT = 8
_PAIRS = 2**13  # for each frame: an eighth of a still's, which makes its fit twice as fast
# A frame with under this fraction of the largest spread in its shot is in a fade, and is no key.
_FADING = 0.25


class EachFrame:
    """The maps that hold every frame of a clip to a reference.

    `whole_reference` gives the reference's palette, which is asked for only if that is one image.
    """

    def __init__(
        self,
        fitter: Fitter,
        source: FrameSequence,
        reference: FrameSequence,
        whole_reference: Callable[[], Reference],
    ) -> None:
        self._fitter = fitter
        self._source = source
        self._reference = reference
        self._whole_reference = whole_reference
        self._outcomes: list[PairingOutcome] = []
        self._notes: dict[str, None] = {}
        self._worst: list[TransportResult] = []

    def maps(self, n_jobs: int | None, fits_all: bool = False) -> Iterator[ColorMap]:
        """Yield each frame's map. At the end, raise ValueError if no frame could be paired.

        With `fits_all` there are no key frames, as suits sections that differ each on its own.
        """
        frames_paired = frame_pairs(self._source, self._reference)
        if fits_all or self._reference.is_sequence:  # which gives every frame its own reference
            yield from self._fitted(frames_paired, n_jobs)
        else:
            thumbnails = ((frame.thumbnail(), 1.0) for frame in self._source.frames())
            frames = list(deflicker(thumbnails, _WINDOW, n_jobs))
            shots = [(shot, _keys_of(frames, shot)) for shot in _shots_of(frames)]
            wanted = {key for _, keys in shots for key in keys}
            key_maps = self._fitted((c for k, c in enumerate(frames_paired) if k in wanted), n_jobs)
            for shot, keys in shots:
                yield from _maps_of_shot(frames, shot, zip(keys, key_maps, strict=False))
        check_any_shared(self._outcomes)

    @property
    def match(self) -> str:
        """The method that most frames were paired by, once `maps` is exhausted."""
        counts = Counter(outcome.match for outcome in self._outcomes)
        return max(counts, key=counts.__getitem__, default="")

    @property
    def notes(self) -> list[str]:
        """The warnings, which are complete once `maps` is exhausted."""
        notes = [*self._notes]
        if shortfall := worst_shortfall(self._worst, self._fitter.config.settings):
            notes.append(shortfall)
        if n_failed := sum(bool(outcome.failure) for outcome in self._outcomes):
            notes.append(
                f"{n_failed} of the {len(self._outcomes)} frames that were compared share nothing "
                "with the reference. They take the map of another frame in their shot, if any."
            )
        return notes

    def _fitted(
        self, frames_paired: Iterable[tuple[Frame, Frame]], n_jobs: int | None
    ) -> Iterator[ColorMap]:
        for fit in thread_imap(lambda pair: self._fit(*pair), frames_paired, n_jobs):
            self._outcomes += fit.outcomes
            self._notes |= dict.fromkeys(fit.notes)
            self._worst = worst_unconverged([fit.result, *self._worst])
            yield fit.color_map

    def _fit(self, frame: Frame, reference_frame: Frame) -> Transfer:
        config = self._fitter.config

        def palettes() -> tuple[Colors, Reference]:
            colors = colors_of_frame(config, frame)
            if self._reference.is_sequence:
                return colors, reference_of(config, sample_of_frame(config, reference_frame))
            return colors, self._whole_reference()

        def pairings() -> list[Pairing]:
            return [self._fitter.pair(frame, reference_frame, config.seed, _PAIRS)]

        return self._fitter.fit(Inputs(palettes, pairings))


def _shots_of(frames: Sequence[FrameCurves]) -> list[range]:
    starts = [k for k, frame in enumerate(frames) if k == 0 or frame.starts_shot]
    return [range(*ends) for ends in pairwise([*starts, len(frames)])]


def _keys_of(frames: Sequence[FrameCurves], shot: range) -> list[int]:
    best = max(frames[k].spread for k in shot)
    if not best:  # every thumbnail is flat, as under a small mask
        return list(shot)
    clear = [k for k in shot if frames[k].spread > _FADING * best]
    if len(clear) <= _SHORT:
        return clear
    return sorted({*clear[::_KEY_SPACING], *clear[-1:]})


def _maps_of_shot(
    frames: Sequence[FrameCurves], shot: range, keys: Iterable[tuple[int, ColorMap]]
) -> Iterator[ColorMap]:
    """Yield a map for each frame of a shot. The first and last keys' maps extend to its ends."""
    start = shot.start
    last = None
    for index, color_map in keys:
        if not len(color_map.colors):
            continue
        key = _Key(frames[index], color_map)
        for k in range(start, index):
            if last is None:
                yield key.map_for(frames[k])
            else:
                yield last.map_for(frames[k], key, (k - start + 1) / (index - start + 1))
        yield color_map
        start = index + 1
        last = key
    for k in range(start, shot.stop):
        yield last.map_for(frames[k]) if last else _unchanged(frames[k])


class _Key:
    def __init__(self, frame: FrameCurves, color_map: ColorMap) -> None:
        self._frame = frame
        self._map = color_map

    def map_for(
        self, frame: FrameCurves, next_key: "_Key | None" = None, fraction: float = 0
    ) -> ColorMap:
        """Return this key's map after a frame's deflickering, blended with another key's."""
        if not frame.spread:
            return _unchanged(frame)
        steady = _remove_flicker(self._map.colors, self._frame)
        ends = self._map.colors + self._map.displacements
        gain_field = self._map.gain_field
        if next_key:
            ends += fraction * (next_key._ends_of(steady) - ends)
            later = next_key._map.gain_field
            if gain_field is not None and later is not None and later.shape == gain_field.shape:
                gain_field = gain_field + fraction * (later - gain_field)
        colors = _restore_flicker(steady, frame)
        return self._map._replace(colors=colors, displacements=ends - colors, gain_field=gain_field)

    def _ends_of(self, steady: NDArray) -> NDArray:
        plain = self._map._replace(strength=1, lightness=1, regrain=0)
        return map_colors(plain, _restore_flicker(steady, self._frame))


def _remove_flicker(colors: NDArray, frame: FrameCurves) -> NDArray:
    knots, moves = (part[:, : colors.shape[1]] for part in (frame.knots.colors, frame.moves))
    return apply_curves(colors, knots, knots + moves)


def _restore_flicker(colors: NDArray, frame: FrameCurves) -> NDArray:
    knots, moves = (part[:, : colors.shape[1]] for part in (frame.knots.colors, frame.moves))
    return apply_curves(colors, knots + moves, knots)


def _unchanged(frame: FrameCurves) -> ColorMap:
    nothing = frame.moves[:0]
    return ColorMap(nothing, np.empty(0), nothing, "smooth")
