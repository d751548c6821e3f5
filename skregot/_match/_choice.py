"""Where `match` chooses a method: a fitter for a transfer, or a strategy for a set."""

from skregot._fit._config import FitConfig
from skregot._fit._fitter import Fitter
from skregot._fit._parameters import NormalizerParameters
from skregot._match.pairs._fitters import AutoFitter, ContentFitter, OverlapFitter, PixelsFitter
from skregot._match.palette._stain import StainFitter
from skregot._match.palette._transport import TransportFitter
from skregot._match.population._fitter import PopulationFitter
from skregot._match.strategies._barycenter import BarycenterStrategy
from skregot._match.strategies._base import Strategy
from skregot._match.strategies._mosaic import MosaicStrategy
from skregot._match.strategies._population import PopulationStrategy
from skregot._match.strategies._stain import StainStrategy
from skregot._match.strategies._window import WindowStrategy

_METHODS: dict[str, tuple[type[Fitter], type[Strategy]]] = {
    "palette": (TransportFitter, BarycenterStrategy),
    "range": (StainFitter, StainStrategy),
    "population": (PopulationFitter, PopulationStrategy),
    "pixels": (PixelsFitter, MosaicStrategy),
    "overlap": (OverlapFitter, MosaicStrategy),
    "content": (ContentFitter, MosaicStrategy),
    "auto": (AutoFitter, MosaicStrategy),
}


def choose_fitter(config: FitConfig) -> Fitter:
    """Return the fitter of a transfer."""
    fitter, _ = _METHODS[config.parameters.match]
    return fitter(config)


def choose_strategy(config: FitConfig[NormalizerParameters]) -> Strategy:
    """Return the strategy of a normalisation. A `window` overrides `match`."""
    if config.parameters.window is not None:
        return WindowStrategy(config, config.parameters.window)
    _, strategy = _METHODS[config.parameters.match]
    return strategy(config)
