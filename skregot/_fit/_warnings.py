"""Warnings for input and parameters that will not give what the user probably wants.

Each function returns a list of messages, which is empty if all is well. The estimators pass them to
`warnings.warn`, and the file jobs log them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skregot._fit._parameters import NormalizerParameters, PaletteParameters, Parameters
from skregot._utils._messages import listed
from skregot.color._data_range import DataRange
from skregot.color._gaussian_transport import moments
from skregot.color._map import ColorMap
from skregot.color._palette import Palette
from skregot.color._picture import Picture
from skregot.color._value_stats import Range

_NO_REGRAIN_IN_LUT = (
    "A LUT cannot hold regrain, which depends on a pixel's neighbours, so it has the map alone."
)
_NO_REGRAIN_IN_TABLE = (
    "regrain is not applied to a table of pixels, which has no neighbours. Transform the image, "
    "of shape (height, width, channels), instead."
)
_NO_LOCAL_IN_LUT = (
    "A LUT cannot hold local, which depends on a pixel's position, so it has the map alone."
)
_NO_LOCAL_IN_TABLE = (
    "local is not applied to a table of pixels, which has no positions. Transform the image, of "
    "shape (height, width, channels), instead."
)
TABLE_HAS_NO_VIEW = (
    "match={!r} needs images, and a table of pixels has no view or texture to look for. Pass "
    "the images, or use match='palette' or, if the rows are already in pairs, match='pixels'."
)
LOCAL_NEEDS_IMAGES = (
    "local needs images, and a table of pixels has no positions. Pass images of shape "
    "(height, width, channels), or leave local at 0."
)
LOCAL_WITHOUT_A_VIEW = (
    "local has no effect, since no view in common was found and the match is by content."
)
LOCAL_NOT_FITTED = "local has no effect, since it was 0 in fit. Fit again."
GROUPS_UNUSED = (
    "groups has no effect, since the images share one map, or are compared by position or in time. "
    "Leave it out."
)
NO_FLICKER = (
    "The window found no flicker, so nothing was changed. It keeps slow changes, and stops at cuts "
    "and at frames that are unlike each other. To give all the frames one palette, leave out "
    "the window."
)


def lut_warnings(color_map: ColorMap) -> list[str]:
    """Name the parts of a map that a LUT cannot hold."""
    notes = [_NO_REGRAIN_IN_LUT] if color_map.regrain else []
    if color_map.applied_gain_field is not None:
        notes.append(_NO_LOCAL_IN_LUT)
    return notes


def table_warnings(color_map: ColorMap) -> list[str]:
    """Name the parts of a map that cannot be applied to a table of pixels."""
    notes = [_NO_REGRAIN_IN_TABLE] if color_map.regrain else []
    if color_map.applied_gain_field is not None:
        notes.append(_NO_LOCAL_IN_TABLE)
    return notes


def nan_warnings(pictures: Sequence[Picture]) -> list[str]:
    """Warn if a picture has values, but no pixel without a NaN, as when a band is missing."""
    for picture in pictures:
        is_blank = picture.has_nan and not picture.visible_counts().any()
        if is_blank and not np.isnan(np.fmax.reduce(picture.data[..., : picture.n_channels], None)):
            return [
                f"Every pixel of {picture.name} is masked or has a NaN, so none shapes the fit. If "
                "a whole channel is missing, drop it."
            ]
    return []


def unused_range_warnings(ranges: Sequence[DataRange], stated: Range | None) -> list[str]:
    """Warn if the `stated` range was given to none of the images."""
    if stated is None or any(data_range.bounds == stated for data_range in ranges):
        return []
    return [
        f"data_range has no effect, since {stated[0]:g} to {stated[1]:g} cannot be the range of "
        "these 8-bit values. Leave it out, or convert the pictures to floats."
    ]


def flat_reference_warnings(source: Palette, reference: Palette) -> list[str]:
    """Warn if the reference is one colour and the source is not."""
    if not is_flat(reference) or not len(source.colors) or is_flat(source):
        return []
    return [
        "The reference is one flat colour, so the result will be flat too. Use a photograph or, "
        "to tint, set lightness to 0 or strength below 1."
    ]


def is_flat(palette: Palette) -> bool:
    """Return True if a palette is one colour, to within a hundredth of its level."""
    gaussian = moments(palette)
    return bool(gaussian.spread <= 0.01 * np.linalg.norm(gaussian.mean))


_FRACTIONS = "strength", "regrain", "local", "lightness"
_MAX_FRACTION = 4  # up to which a fraction may be meant to exaggerate


def percentage_warnings(parameters: PaletteParameters) -> list[str]:
    """Name the fractions that are so large that they were probably meant as percentages."""
    values = {name: getattr(parameters, name, 0) for name in _FRACTIONS}
    return [
        f"{name} is a fraction, so {value:g} is {value:g} times the usual amount. For {value:g}%, "
        f"give {value / 100:g}."
        for name, value in values.items()
        if value > _MAX_FRACTION
    ]


_OF_PENALTY = "p", "q", "n_neighbors", "solver", "max_iter"
_OF_PLANS = "kappa", "align", "mass", *_OF_PENALTY
_OF_PALETTES = "match", "lam", "n_colors", "quantizer", "interpolation", "random_state"
_OF_ROUNDS = "tol", "max_rounds"
_OF_CLUSTERS = "n_colors", "quantizer", "interpolation"
_UNUSED_BY_POPULATION = "align", "mass", *_OF_PENALTY, *_OF_ROUNDS, *_OF_CLUSTERS


def unused_parameter_warnings(parameters: PaletteParameters, is_uniform: bool = False) -> list[str]:
    """Name the parameters that differ from their defaults, but that others leave without effect.

    `is_uniform` says that the reference is "uniform".
    """
    defaults = type(parameters).checked({})
    if isinstance(parameters, Parameters) and not _differs(
        parameters.kappa, parameters.palette_kappa
    ):
        parameters = replace(parameters, kappa="auto")  # as a preset may state it
    notes = []
    for names, reason in _unused(parameters, is_uniform):
        changed = [n for n in names if _differs(vars(parameters).get(n), vars(defaults).get(n))]
        if len(changed) == 1:
            notes.append(f"{changed[0]} has no effect {reason}. Leave it out.")
        elif changed:
            notes.append(
                f"{listed(changed, len(changed))} have no effect {reason}. Leave them out."
            )
    return notes


def _unused(
    parameters: PaletteParameters, is_uniform: bool
) -> Iterator[tuple[tuple[str, ...], str]]:
    if isinstance(parameters, NormalizerParameters) and parameters.window is not None:
        names = *_OF_PLANS, *_OF_PALETTES, *_OF_ROUNDS, "subsample", "verbose"
        yield names, "with a window, which finds no palette and solves no plan"
        return
    if isinstance(parameters, Parameters) and parameters.match == "population":
        yield (
            _UNUSED_BY_POPULATION,
            "with match='population', a dataset's default, which fits only a camera",
        )
        return
    if is_uniform:
        yield ("reference_range",), "with reference='uniform', which fills the range of X"
    elif parameters.quantizer is not None:
        yield ("n_colors",), "with a quantizer, which has its own number of clusters"
    if not isinstance(parameters, Parameters):
        return
    with_match = f"with match={parameters.match!r}"
    no_plan = f"{with_match}, which solves no transport plan"
    if isinstance(parameters, NormalizerParameters) and parameters.is_paired:
        yield _OF_PLANS, no_plan
        yield ("subsample",), f"{with_match}, which links every picture to others"
    elif parameters.match != "palette":
        yield (*_OF_PLANS, *_OF_ROUNDS), no_plan
    elif not np.any(parameters.lam):
        yield _OF_PENALTY, "with lam=0, which is solved exactly"


def _differs(value: Any, default: Any) -> bool:
    if default is None:
        return value is not None
    return not np.array_equal(value, default)
