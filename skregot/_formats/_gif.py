"""GIF, still or animated, through Pillow."""

from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from skregot._formats._animation import AnimatedFormat, Timing
from skregot._formats._still import COMMENTS, Still

_CLEAR = 255
_TOO_MANY = "GIF holds 256 colours, so the others were lost. PNG keeps them."
_TICK = 10  # milliseconds
_SHORTEST = 20  # milliseconds. Browsers show a shorter frame for 100.


class Gif(AnimatedFormat):
    """The GIF format, which keeps a comment but no other metadata."""

    name = "GIF"
    plugin = "Gif"
    extensions = (".gif",)
    signatures = b"GIF87a", b"GIF89a"
    holds_alpha = holds_metadata = False
    holds_extras = frozenset({COMMENTS})

    def complete(self, still: Still, image: Any, file: BinaryIO) -> None:
        if comment := image.info.get("comment"):
            still.extras[COMMENTS] = [comment]

    def options(self, still: Still, quality: int) -> dict[str, Any]:
        return {"comment": b"\n".join(still.extras.get(COMMENTS, ()))}

    def fit_metadata(self, still: Still) -> None:
        super().fit_metadata(still)
        many = still.n_channels > 1 and Image.fromarray(still.plane).getcolors(256) is None
        if many:
            still.notes.append(_TOO_MANY)

    def frame(self, still: Still) -> Any:
        if not still.has_alpha:
            return super().frame(still)
        # Pillow's own reduction of a picture with alpha is coarse, however few its colours.
        colors = still.pixels[..., :-1]
        is_clear = still.pixels[..., -1] < 128
        shown = colors[np.unravel_index(is_clear.argmin(), is_clear.shape)]
        colors = np.where(is_clear[..., None], shown, colors)  # so that hidden ones take no entry
        image = Image.fromarray(np.broadcast_to(colors, (*is_clear.shape, 3)))
        if image.getcolors(_CLEAR) is None:
            still.notes.append(_TOO_MANY)
        # Unlike the octree, the median cut keeps the colours exactly if they are few enough.
        indexed = image.quantize(_CLEAR, Image.Quantize.MEDIANCUT)
        indexed.putpalette(bytes(indexed.getpalette() or ()).ljust(768, b"\0"))
        indexed.paste(_CLEAR, mask=Image.fromarray(is_clear))
        indexed.info["transparency"] = _CLEAR
        return indexed

    def timing(self, timing: Timing, notes: list[str]) -> dict[str, Any]:
        options: dict[str, Any] = {"duration": timing.in_ticks(_TICK, _SHORTEST)}
        if sum(options["duration"]) > 1.02 * sum(timing.durations) + _SHORTEST:
            notes.append("GIF shows 50 frames a second at most, so it plays slower. Use WebP.")
        if timing.plays != 1:  # GIF counts the repeats
            options["loop"] = max(timing.plays - 1, 0)
        if not timing.is_opaque:
            options |= {"disposal": 2, "transparency": _CLEAR}
        return options

    def plays(self, info: dict[str, Any]) -> int:
        if "loop" not in info:
            return 1
        return info["loop"] + 1 if info["loop"] else 0
