"""PQ and HLG, to and from linear light in which SDR's white is 1.

That white is 203 cd/m², and HLG is shown on a display of 1,000 cd/m², as in ITU-R BT.2408. The
transfer functions are those of ITU-R BT.2100, and are named by their codes in ITU-T H.273.
"""

import numpy as np
from numpy.typing import NDArray

PQ = 16
HLG = 18
_WHITE = 203.0
_PQ_PEAK = 10_000.0
_M1, _M2, _C1, _C2, _C3 = 2610 / 16384, 2523 / 32, 107 / 128, 2413 / 128, 299 / 16
_HLG_PEAK = 1000.0
_A, _B, _C = 0.17883277, 0.28466892, 0.55991073
_SYSTEM_GAMMA = 1.2
_LUMINANCE = np.array([0.2627, 0.6780, 0.0593])


def to_light(signal: NDArray, transfer: int) -> NDArray:
    """Decode RGB (n, 3) in [0, 1]."""
    if transfer == PQ:
        root = signal ** (1 / _M2)
        return ((root - _C1).clip(0) / (_C2 - _C3 * root)) ** (1 / _M1) * (_PQ_PEAK / _WHITE)
    scene = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - _C) / _A) + _B) / 12)
    return scene * (scene @ _LUMINANCE)[:, None] ** (_SYSTEM_GAMMA - 1) * (_HLG_PEAK / _WHITE)


def from_light(light: NDArray, transfer: int) -> NDArray:
    """Encode RGB (n, 3) that is not negative. Light beyond the peak is clipped."""
    if transfer == PQ:
        power = (light * (_WHITE / _PQ_PEAK)).clip(max=1) ** _M1
        return ((_C1 + _C2 * power) / (1 + _C3 * power)) ** _M2
    shown = light * (_WHITE / _HLG_PEAK)
    luminance = (shown @ _LUMINANCE)[:, None].clip(1e-12)
    scene = (shown * luminance ** (1 / _SYSTEM_GAMMA - 1)).clip(max=1)
    logarithmic = _A * np.log((12 * scene - _B).clip(1e-12)) + _C
    return np.where(scene <= 1 / 12, np.sqrt(3 * scene), logarithmic)
