"""Sets of parameters, by the job that they are for."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any


def _read_only(**items: Any) -> Mapping[str, Any]:
    return MappingProxyType(items)


PRESETS: Mapping[str, Mapping[str, Any]] = _read_only(
    scene=_read_only(kappa=1, lam=1e-4),
    look=_read_only(kappa=(1, 1, 0.8, 1.08), lam=1e-2, regrain=1),
    partial=_read_only(kappa=1.3, lam=3e-3),
    slides=_read_only(kappa=(1, 1, 0.8, 1.08), lam=1e-2, match="range"),
)
