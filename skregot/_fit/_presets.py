"""The command's presets: settings by the job that they are for."""

from typing import Any, NamedTuple


class Preset(NamedTuple):
    job: str
    parameters: dict[str, Any]


PRESETS = {
    "scene": Preset("the same view under another exposure or camera", {"kappa": 1, "lam": 1e-4}),
    "look": Preset(
        "the look of another picture", {"kappa": (1, 1, 0.8, 1.08), "lam": 1e-2, "regrain": 1}
    ),
    "partial": Preset("a reference with things that the source lacks", {"kappa": 1.3, "lam": 3e-3}),
    "slides": Preset(
        "stained tissue on glass", {"kappa": (1, 1, 0.8, 1.08), "lam": 1e-3, "background": "white"}
    ),
}
