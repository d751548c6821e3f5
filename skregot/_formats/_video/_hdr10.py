"""HDR10's static data: the mastering display of SMPTE ST 2086, and the content's light levels.

PyAV gives them as the bytes of FFmpeg's structures, and encoders take them as text.
"""

from typing import Any

import numpy as np

from skregot._formats._video._container import side_data_of

# For each codec: its encoder's option, the names of the two items, and whether the display's
# numbers are in the standard's whole units.
_SETTINGS = {
    "hevc": ("x265-params", "master-display", "max-cll", True),
    "h264": ("x264-params", "mastering-display", "cll", True),
    "av1": ("svtav1-params", "mastering-display", "content-light", False),
}
_UNITS = np.array([50_000] * 8 + [10_000] * 2)  # in a chromaticity, and in a cd/m²
_DISPLAY = "G({2},{3})B({4},{5})R({0},{1})WP({6},{7})L({9},{8})"


def add_hdr10(options: dict[str, str], codec: str, frame: Any) -> list[str]:
    """Add a frame's HDR10 data to an encoder's options, or return a note if it takes none."""
    attached = side_data_of(frame)
    display = attached.get("MASTERING_DISPLAY_METADATA")
    light = attached.get("CONTENT_LIGHT_LEVEL")
    if display is None and light is None:
        return []
    if codec not in _SETTINGS:
        return [f"Its HDR10 data cannot be written beside {codec}, and was left out."]
    option, display_name, light_name, is_whole = _SETTINGS[codec]
    settings = [options[option]] if option in options else []
    if display is not None:
        numerators, denominators = np.frombuffer(display, np.int32, 20).reshape(10, 2).T
        values = numerators / denominators.clip(1)
        numbers = np.rint(values * _UNITS).astype(int) if is_whole else values.round(5)
        settings.append(f"{display_name}={_DISPLAY.format(*numbers)}")
    if light is not None:
        settings.append("{}={},{}".format(light_name, *np.frombuffer(light, np.uint32, 2)))
    options[option] = ":".join(settings)
    return []
