"""The normaliser's strategies, and the choice among them."""

from skregot._fit._config import FitConfig
from skregot._fit._parameters import NormalizerParameters
from skregot._match.strategies._barycenter import BarycenterStrategy
from skregot._match.strategies._base import Strategy
from skregot._match.strategies._window import WindowStrategy


def choose_strategy(config: FitConfig[NormalizerParameters]) -> Strategy:
    """Return the strategy that `window` and `match` select."""
    window = config.parameters.window
    if window is not None:
        return WindowStrategy(config, window)
    if config.parameters.is_paired:
        from skregot._match.strategies._mosaic import MosaicStrategy

        return MosaicStrategy(config)
    return BarycenterStrategy(config)
