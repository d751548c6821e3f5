"""Pairing the frames of a clip with those of a reference clip that does not run in step with it."""

from collections.abc import Iterator
from itertools import count

from skregot._fit._frame import Frame, FrameSequence

_SAME_FRAME = 0.1  # the dissimilarity of two thumbnails, up to which they show one moment
# A later frame is taken in place of the first only if that is twice as dissimilar, plus this.
_MARGIN = 0.004


class RetimedClip:
    """A reference clip, as the endless sequence of its frames ``first + rate * k``.

    The last frame is repeated. `n_shared` is the number of frames that the source starts with and
    the reference has too, or 0.
    """

    is_sequence = True
    n_frames = 0

    def __init__(self, clip: FrameSequence, first: float, rate: float, n_shared: int = 0) -> None:
        self.name = clip.name
        self.icc = clip.icc
        self.n_shared = n_shared
        self._clip = clip
        self._first = first
        self._rate = rate

    def frames(self) -> Iterator[Frame]:
        frames = self._clip.frames()
        frame = next(frames)
        reached = 0
        for k in count():
            for _ in range(reached, wanted := int(self._first + self._rate * k)):
                frame = next(frames, frame)
            reached = wanted
            yield frame


def continued_clip(source: FrameSequence, reference: FrameSequence) -> RetimedClip | None:
    """Return the reference from the frame that the source starts with.

    Returns None if it has no such frame, or if the two run in step.
    """
    start = next(source.frames()).thumbnail()
    is_as_long = source.n_frames == reference.n_frames
    distances: list[float] = []
    for frame in reference.frames():
        distances.append(start.dissimilarity(frame.thumbnail()))
        if distances[0] < _MARGIN and is_as_long:
            return None
    first = min(range(len(distances)), key=distances.__getitem__)
    if 2 * distances[first] + _MARGIN > distances[0]:
        first = 0
    if distances[first] > _SAME_FRAME or (first == 0 and is_as_long):
        return None
    return RetimedClip(reference, first, 1, len(distances) - first)


def stretched_clip(source: FrameSequence, reference: FrameSequence) -> RetimedClip:
    """Return the reference with its frames spread evenly over those of the source."""
    rate = reference.n_frames / source.n_frames if source.n_frames and reference.n_frames else 1
    return RetimedClip(reference, rate / 2, rate)
