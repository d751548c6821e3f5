"""Pairing the channels of two images by name: bands, fluorophores or the columns of a table."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from skregot._utils._messages import listed
from skregot.color._picture import has_spare_band

RGB = "red", "green", "blue"
_ABBREVIATIONS = {name[0]: name for name in RGB}


class Channels(NamedTuple):
    """The names of an image's colour channels. One that has no name is an empty string."""

    owner: str  # the image's name, for messages
    names: tuple[str, ...]
    are_implied: bool = False  # whether they are only those of any ordinary RGB picture

    @property
    def keys(self) -> tuple[str, ...]:
        """The names as they are compared."""
        folded = (name.strip().casefold() for name in self.names)
        return tuple(_ABBREVIATIONS.get(name, name) for name in folded)

    def __str__(self) -> str:
        return f"{self.owner} has {listed([name or '(unnamed)' for name in self.names], 16)}"


class ChannelPairing(NamedTuple):
    """The indices of an image's channels in another's order, or None to take them as they are."""

    order: tuple[int, ...] | None = None
    notes: tuple[str, ...] = ()


def named_channels(owner: str, names: Iterable[object]) -> Channels | None:
    """Return the names, or None unless they are strings that tell some channels apart."""
    texts = tuple(name if isinstance(name, str) else "" for name in names)
    stated = [key for key in Channels(owner, texts).keys if key]
    return Channels(owner, texts) if 0 < len(stated) == len(set(stated)) else None


def pair_channels(stored: Channels | None, wanted: Channels | None) -> ChannelPairing:
    """Choose, for each `wanted` channel, the one of `stored` with its name. Others are left out.

    If both have equally many that the other lacks, those are paired in order, with a note. The last
    of two or four wanted channels may be missing. Any other difference raises ValueError.
    """
    if stored is None or wanted is None or len(stored.names) == 1:
        return ChannelPairing()
    keys = stored.keys
    found = [keys.index(key) if key and key in keys else None for key in wanted.keys]
    n_shared = len(found) - found.count(None)
    if (stored.are_implied or wanted.are_implied) and n_shared < len(RGB):
        return ChannelPairing()
    if not n_shared and len(found) == 1:  # a grey image, which goes with any colours
        return ChannelPairing()

    unused = [k for k in range(len(keys)) if k not in found]
    order = [k for k in found if k is not None]
    notes = []
    differ = f"The channels' names differ: {wanted}, and {stored}."
    is_spare = found[-1] is None and has_spare_band(len(found), n_shared) and None not in found[:-1]
    if unused and len(unused) == found.count(None):
        order = [unused.pop(0) if k is None else k for k in found]
        if any(
            keys[k] and key and keys[k] != key for k, key in zip(order, wanted.keys, strict=True)
        ):
            notes.append(f"{differ} Those that only one has were paired in order.")
    elif not n_shared and max(len(keys), len(found)) <= 4:
        return ChannelPairing(None, (f"{differ} They were paired in order.",))
    elif None in found and not is_spare:
        raise ValueError(f"{differ} Give the same channel the same name in both.")
    return ChannelPairing(None if order == [*range(len(keys))] else tuple(order), tuple(notes))


def red_first(channels: Channels | None) -> Channels | None:
    """Return the names as red, green, blue and any others, or None if it lacks one of those."""
    if channels is None or not set(RGB) <= set(channels.keys):
        return None
    ranks = [RGB.index(key) if key in RGB else len(RGB) for key in channels.keys]
    ranked = sorted(zip(ranks, channels.names, strict=True), key=lambda pair: pair[0])
    return channels._replace(names=tuple(name for _, name in ranked))


def rgb_order(channels: Channels | None) -> tuple[int, ...]:
    """Return the indices that put channels `red_first`, or none if that moves nothing."""
    return pair_channels(channels, red_first(channels)).order or ()


def commonest_channels(all_channels: Iterable[Channels | None]) -> Channels | None:
    """Return the names that most images state. A tie goes to the fewest, and then to the first."""
    stated = [
        channels
        for channels in all_channels
        if channels and not channels.are_implied and len(channels.names) > 1
    ]
    counts = Counter(channels.keys for channels in stated)
    return max(
        stated, key=lambda channels: (counts[channels.keys], -len(channels.names)), default=None
    )
