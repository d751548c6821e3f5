"""When a result takes its reference's tags: from HDR to SDR, the other way, or between PQ and HLG.

The map itself then converts. Otherwise the reference is converted, as from any other profile.
"""

from skregot._fit._parameters import Parameters
from skregot._formats._still import ColorSpace
from skregot.color._hdr import HLG, PQ
from skregot.io._paths import Job
from skregot.io._save import format_for
from skregot.io._sequence import FileSequence


def tagged_for(
    source: FileSequence, job: Job, space: ColorSpace | None, parameters: Parameters
) -> FileSequence:
    """Return the source, tagged as `space` if all of its values are to go all the way there."""
    if space is None or source.reader.still.space.hdr_codes == space.hdr_codes:
        return source
    is_whole = parameters.strength == parameters.lightness == 1
    if not is_whole or source.options.mask or parameters.background:
        return source
    if space.hdr_codes and not format_for(source, job).holds_hdr:
        return source
    if source.reader.is_video and not space.cicp:  # a video has no place for a profile
        space = ColorSpace()
    kind = {PQ: "PQ", HLG: "HLG"}[space.hdr_codes[1]] if space.hdr_codes else "SDR"
    return source.retagged(space).with_notes([f"Its values became {kind}, and are tagged so."])
