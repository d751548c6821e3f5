"""Colour transfer and normalisation by relaxed, regularised optimal transport."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from skregot import io, metrics, plot  # noqa: F401
    from skregot._fit._parameters import PRESETS
    from skregot._normalizer import OTBarycenterNormalizer
    from skregot._quantizer import ColorQuantizer
    from skregot._transfer import RegularizedOTColorTransfer
    from skregot.transport._barycenter import solve_barycenter
    from skregot.transport._solve import solve_transport

__version__ = "0.3.0"

__all__ = [
    "PRESETS",
    "ColorQuantizer",
    "OTBarycenterNormalizer",
    "RegularizedOTColorTransfer",
    "solve_barycenter",
    "solve_transport",
]

# Loaded on first use, so that `skregot --help` does not wait for scikit-learn and numba.
_HOMES = {
    "PRESETS": "_fit._parameters",
    "ColorQuantizer": "_quantizer",
    "OTBarycenterNormalizer": "_normalizer",
    "RegularizedOTColorTransfer": "_transfer",
    "solve_barycenter": "transport._barycenter",
    "solve_transport": "transport._solve",
}
_MODULES = ("io", "metrics", "plot")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"skregot.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"skregot.{name}")
    raise AttributeError(f"module 'skregot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "__version__"])
