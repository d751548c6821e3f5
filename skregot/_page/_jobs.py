"""The work behind ``skregot gui``: previews, downloads, and the command and Python for the same.

A preview fits the estimator to the whole pictures, and recolours a subsampled copy. That is the
command's map, except in the cases that docs/gui.md lists. Downloads come from the file functions,
as the command's results do.
"""

import logging
import os
import re
import shlex
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache
from io import BytesIO
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from skregot import RegularizedOTColorTransfer
from skregot._formats._profiles import convert_pixels
from skregot._formats._still import Refusal, Request, Still, as_mask, decoding, missing
from skregot._utils._messages import error_message, one_line
from skregot.color._channels import pair_channels
from skregot.color._data_range import guess_range
from skregot.color._icc import same_look
from skregot.color._picture import Picture, has_spare_band, with_channels
from skregot.io._hints import match_remark
from skregot.io._registry import open_reader
from skregot.io._sequence import still_channels
from skregot.plot import PlanDisplay

_MAX_PIXELS = 250_000_000  # the page holds both pictures in memory
_SIDE = 1200  # the most pixels along a preview's longer side
_AFTER_FIT = "strength", "regrain", "lightness"  # which need no new fit


class InputFile(NamedTuple):
    """A picture's path, and the name by which the user knows it."""

    path: Path
    name: str


@dataclass
class Messages:
    """What a job had to say, and the error that stopped it, if any."""

    notes: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


@contextmanager
def captured_messages(files: Sequence[InputFile]) -> Iterator[Messages]:
    """Catch a job's warnings, log and error, and word them with the files' own names.

    The warnings' filters and the logger are global, so only one job may run at a time.
    """
    messages = Messages()
    log = logging.getLogger("skregot")
    handler = BufferingHandler(10**6)
    log.addHandler(handler)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield messages
        except MemoryError:
            messages.errors.append("There is not enough memory. Try smaller pictures.")
        except Exception as error:  # whatever one job does, the page goes on
            messages.errors.append(error_message(error))
        finally:
            log.removeHandler(handler)
    messages.notes += [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
    for record in handler.buffer:
        lines = messages.errors if record.levelno >= logging.ERROR else messages.notes
        lines.append(record.getMessage())
    for lines in (messages.notes, messages.errors):
        for path, name in files:
            lines[:] = [one_line(line).replace(one_line(str(path)), name) for line in lines]


class _StillRequest(Request):
    def check_size(self, width: int, height: int) -> None:
        if width * height > self.max_pixels:
            raise Refusal(
                f"It has {width} x {height} pixels, and the page takes {self.max_pixels:,} at "
                "most. Choose the settings on a smaller copy, and run the command on this one."
            )


@lru_cache(maxsize=3)
def read_still(path: Path) -> Still:
    """Decode a file of one frame, upright and with its mask of valid pixels."""
    request = _StillRequest(None, _MAX_PIXELS)
    with closing(open_reader(path, request)) as reader:
        if reader.is_sequence or reader.depths:
            raise ValueError(
                f"{path}: It is a clip or a stack, and the page takes stills. Choose the settings "
                "on one frame, and run the command on this file."
            )
        with decoding(path, reader.still.format):
            raster = next(reader.rasters(upright=True))
            request.check_size(raster.width, raster.height)  # a TIFF's reader allows more
            pixels, valid = raster.read(raster.whole)
    return replace(reader.still, pixels=pixels, valid=valid)


@lru_cache(maxsize=1)
def _arrays(source: Path, reference: Path) -> tuple[NDArray, NDArray, list[str]]:
    """Return arrays that the estimator reads as the command reads these files, and warnings."""
    source_still = read_still(source)
    reference_still = read_still(reference)
    if not same_look(
        source_still.icc, reference_still.icc
    ):  # converting every pixel would take seconds
        valid = (
            None if reference_still.valid is None else _subsampled(reference_still.valid, 2 * _SIDE)
        )
        reference_still = replace(
            reference_still, pixels=_subsampled(reference_still.pixels, 2 * _SIDE), valid=valid
        )
        reference_still.pixels = convert_pixels(reference_still, source_still.icc)
    names = (
        still_channels("the reference", reference_still),
        still_channels("the source", source_still),
    )
    pairing = pair_channels(*names)
    order = pairing.order or range(reference_still.n_channels)
    arrays = []
    for still, bands, n_other in (
        (source_still, [*range(source_still.n_channels)], len(order)),
        (reference_still, [*order], source_still.n_channels),
    ):
        if has_spare_band(len(bands), n_other):
            bands.pop()
        elif len(bands) == 4:  # the estimator takes a smooth fourth and last band for alpha
            bands.append(bands[-1])
        arrays.append(_visible(still).take(bands, axis=2))
    notes = [f"{path}: {note}" for path in (source, reference) for note in read_still(path).notes]
    return arrays[0], arrays[1], [*notes, *pairing.notes]


def _visible(still: Still) -> NDArray:
    """Return the pixels, as a masked array if any are transparent or hold no data."""
    pixels = still.pixels
    hidden = missing(still.pixels, still.nodata, still.valid)
    if still.has_alpha:
        hidden = (pixels[..., -1] == 0) | (False if hidden is None else hidden)
    mask = as_mask(hidden, pixels)
    return pixels if mask is None else np.ma.masked_array(pixels, mask)


class Preview(NamedTuple):
    """A fitted transfer, with subsampled copies of its source and result in 8 bits."""

    model: RegularizedOTColorTransfer
    before: NDArray
    after: NDArray
    notes: list[str]


def preview_transfer(files: Sequence[InputFile], parameters: Mapping[str, Any]) -> Preview:
    """Fit a transfer to a source and a reference, and recolour a subsampled copy of the source."""
    paths = [file.path for file in files]
    of_fit = {name: value for name, value in parameters.items() if name not in _AFTER_FIT}
    fitted, notes = _fit(*paths, **of_fit)
    source = _subsampled(_arrays(*paths)[0], _SIDE)
    result = copy(fitted).set_params(**parameters).transform(source)
    before, after = _for_display([source, result], fitted.data_range_)
    return Preview(fitted, before, after, notes)


@lru_cache(maxsize=1)
def _fit(source: Path, reference: Path, **parameters: Any) -> tuple[Any, list[str]]:
    """Return the estimator with its warnings, which a later use of it must show again."""
    X, y, notes = _arrays(source, reference)
    with warnings.catch_warnings(record=True) as caught:
        model = RegularizedOTColorTransfer(y, **parameters).fit(X)
    chosen = [match_remark([model.match_])] if model.match == "auto" else []
    return model, [*chosen, *notes, *(str(warning.message) for warning in caught)]


@lru_cache(maxsize=3)
def thumbnail(path: Path) -> NDArray:
    """Return a small copy of a still, in 8 bits."""
    still = read_still(path)
    small = _subsampled(_visible(still), _SIDE // 3)[..., : still.n_channels]
    picture = Picture(np.ma.filled(small, 0), None, False, path.name)
    return _for_display([small], guess_range(picture).bounds)[0]


def _subsampled(image: NDArray, side: int) -> NDArray:
    """Return every k-th row and column. Averaging would hide the noise that a map amplifies."""
    step = -(-max(image.shape[:2]) // side)
    return image[::step, ::step].copy()


def _for_display(images: Sequence[NDArray], bounds: tuple[float, float]) -> list[NDArray]:
    """Return images as 8-bit grey or RGB, on one scale. Masked pixels are black.

    Deep data that uses under half of its range, as reflectances do, is stretched to be seen.
    """
    low, high = bounds
    shown = [np.ma.filled(x[..., : 3 if x.shape[2] >= 3 else 1], low) for x in images]
    if shown[0].dtype == np.uint8 and bounds == (0, 255):
        return shown
    shown = [np.nan_to_num(x.astype(np.float32) - low) for x in shown]
    peak = max(np.quantile(x[::4, ::4], 0.999) for x in shown)
    span = peak if 0 < peak < (high - low) / 2 else high - low
    return [np.rint((x * (255 / span)).clip(0, 255)).astype(np.uint8) for x in shown]


@lru_cache(maxsize=1)
def plan_figure(model: RegularizedOTColorTransfer) -> bytes:
    """Return a PNG of the palettes, as strips from dark to light, over the plan between them."""
    figure = Figure(figsize=(6.4, 3.3), dpi=130)
    *strips, ax = figure.subplots(4, height_ratios=(1, 1, 1, 11))
    figure.subplots_adjust(0.13, 0.02, 0.99, 0.98, hspace=0.08)
    palettes = {
        "Source": (model.source_palette_, model.source_masses_),
        "Result": (model.source_palette_ + model.displacements_, model.source_masses_),
        "Reference": (model.reference_palette_, model.reference_masses_),
    }
    for strip, (name, (colors, masses)) in zip(strips, palettes.items(), strict=True):
        order = colors.sum(axis=1).argsort()
        columns = np.searchsorted(masses[order].cumsum() / masses.sum(), np.arange(700) / 700)
        rgb = with_channels(colors[order[columns], : 3 if colors.shape[1] > 2 else 1], 3)
        strip.imshow(rgb.clip(0, 1)[None], aspect="auto")
        strip.set_ylabel(name, rotation=0, ha="right", va="center")
    clouds = model.source_palette_, model.reference_palette_
    is_color = model.n_features_in_ in (1, 3)
    PlanDisplay(*clouds, model.plan_, n_neighbors=0, as_colors=is_color).plot(ax)
    ax.legend(ax.get_legend_handles_labels()[0], ["Source", "Reference"], loc="lower right")
    ax.set_ylabel("Plan", rotation=0, ha="right", va="center")
    for axes in figure.axes:
        axes.set(xticks=[], yticks=[], xlabel="")
    figure.savefig(buffer := BytesIO(), format="png")
    return buffer.getvalue()


def command_line(command: str, names: Sequence[str], options: Mapping[str, Any]) -> str:
    """Return a command for the user's shell. `options` are keywords of its file function."""
    words = ["skregot", command, *(f"./{n}" if n.startswith("-") else n for n in names)]
    for name, value in options.items():
        flag = "-o" if name == "output" else f"--{name.replace('_', '-')}"
        words += [flag, *map(str, value if isinstance(value, tuple) else [value])]
    return " ".join(map(_powershell_quoted if os.name == "nt" else shlex.quote, words))


def _powershell_quoted(word: str) -> str:
    if re.fullmatch(r"[\w.:/\\-]+", word):
        return word
    return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"  # all end a string there


def python_call(command: str, names: Sequence[str], options: Mapping[str, Any]) -> str:
    """Return the Python program that does what `command_line` does."""
    function = f"{command}_files"
    arguments = [*map(repr, names)] if command == "transfer" else [repr([*names])]
    arguments += [f"{name}={value!r}" for name, value in options.items()]
    lines = "".join(f"    {argument},\n" for argument in arguments)
    return f"from skregot.io import {function}\n\n{function}(\n{lines})"
