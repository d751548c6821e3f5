"""Defaults and limits that the estimators and the command share. Quick to import."""

from typing import Any

TRANSFER_KAPPA = (1, 1, 0.8, 1.08)
TRANSFER_LAM = 1e-2
NORMALIZER_KAPPA = 1.0
NORMALIZER_LAM = 1e-4
N_COLORS = 400
MAX_COLORS = 4096
MAX_CHANNELS = 64
MAX_ROUNDS = 100
LUT_SIZE = 33
MAX_LUT_SIZE = 256
MAX_PIXELS = 1_000_000_000
QUALITY = 95

_COMMON_PARAMETERS: dict[str, Any] = {
    "p": 2,
    "q": 2,
    "n_colors": N_COLORS,
    "n_neighbors": 4,
    "quantizer": None,
    "mass": "counts",
    "interpolation": "smooth",
    "strength": 1.0,
    "data_range": "auto",
    "solver": "auto",
    "tol": 1e-3,
    "max_iter": None,
    "n_jobs": None,
    "random_state": 0,
    "verbose": 0,
}
TRANSFER_PARAMETERS = _COMMON_PARAMETERS | {
    "kappa": TRANSFER_KAPPA,
    "lam": TRANSFER_LAM,
    "reference_range": None,
}
NORMALIZER_PARAMETERS = _COMMON_PARAMETERS | {
    "kappa": NORMALIZER_KAPPA,
    "lam": NORMALIZER_LAM,
    "weights": None,
    "max_rounds": MAX_ROUNDS,
}
