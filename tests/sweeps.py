"""Sweeps of which `pytest` runs the first cases, and `pytest -m slow` the rest."""

import pytest


def sweep(values, n_quick=1):
    """Return the cases for `parametrize`. A tuple holds the values of several arguments."""
    cases = [value if isinstance(value, tuple) else (value,) for value in values]
    return [
        pytest.param(*case, marks=() if number < n_quick else pytest.mark.slow)
        for number, case in enumerate(cases)
    ]
