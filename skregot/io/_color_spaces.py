"""The tags of a result whose values go from HDR to SDR, the other way, or between PQ and HLG.

Profiles cannot convert between those, so the map itself does, and the result's tags have to follow.
"""

from skregot._fit._parameters import Parameters
from skregot._formats._still import ColorSpace
from skregot.io._sequence import FileSequence

_MIXED = (
    "The pictures are not all SDR, PQ or HLG, and its result is a mixture that no tag describes. "
    "Convert them to one transfer function first."
)


def tagged_for(source: FileSequence, space: ColorSpace, parameters: Parameters) -> FileSequence:
    """Return a source, tagged for the result of a map that takes its values to `space`."""
    if source.reader.still.space.hdr_codes == space.hdr_codes or not parameters.strength:
        return source
    fraction = parameters.strength * parameters.lightness
    if source.options.mask or fraction <= 0.5:
        return with_mixture_warning(source)
    if source.reader.is_video and not space.cicp:  # a video has no place for a profile
        space = ColorSpace()
    kind = {16: "PQ", 18: "HLG"}[space.hdr_codes[1]] if space.hdr_codes else "SDR"
    source = source.retagged(space).with_notes([f"Its values became {kind}, and are tagged so."])
    return source if fraction == 1 and not parameters.background else with_mixture_warning(source)


def with_mixture_warning(source: FileSequence) -> FileSequence:
    """Return a source with a warning that its result lies between colour spaces."""
    return source.with_notes([_MIXED])
