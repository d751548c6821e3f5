"""sRGB's curve, between stored values and linear light.

Written without branches, so that it serves arrays and, once compiled, single numbers too.
"""

from typing import Any

import numpy as np


def to_linear(stored: Any) -> Any:
    knee = 0.04045
    curved = ((np.maximum(stored, knee) + 0.055) / 1.055) ** 2.4
    return (stored <= knee) * (stored / 12.92) + (stored > knee) * curved


def from_linear(light: Any) -> Any:
    knee = 0.0031308
    curved = 1.055 * np.maximum(light, knee) ** (1 / 2.4) - 0.055
    return (light <= knee) * (12.92 * light) + (light > knee) * curved
