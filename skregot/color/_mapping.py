"""What can be done with a colour map: applying it, reversing it and tabulating it."""

import numpy as np
from numpy.typing import NDArray

from skregot.color._map import ColorMap
from skregot.color._painter import Painter
from skregot.color._picture import Picture
from skregot.color._scale import UNIT, Range, Scale


def map_picture(
    color_map: ColorMap, picture: Picture, scale: Scale, out: NDArray, n_jobs: int | None
) -> None:
    """Write the recoloured picture to `out`, which has its shape and dtype."""
    if color_map.is_identity:
        out[...] = picture.data
    else:
        Painter(color_map, picture, scale, picture.n_pixels).paint(picture, out, n_jobs)


def map_colors(color_map: ColorMap, colors: NDArray, scale: Scale = UNIT) -> NDArray:
    """Map colours that are already on the unit scale, as a picture with this scale would be."""
    out = np.empty(colors.shape)
    unit = scale._replace(low=0, high=1)
    map_picture(color_map, Picture(colors, None, False, ""), unit, out, 1)
    return out


def reversed_map(color_map: ColorMap) -> ColorMap:
    """Return the map that takes the palette's colours back from where they end."""
    if color_map.is_identity:
        return color_map
    ends = map_colors(color_map._replace(background=None), color_map.colors)
    back = color_map.colors - ends
    return color_map._replace(colors=ends, displacements=back, strength=1, lightness=1)


def lut_of(color_map: ColorMap, size: int, scale: Scale, domain: Range = (0.0, 1.0)) -> NDArray:
    """Tabulate the map on a regular grid over a cube of the unit scale."""
    d = color_map.colors.shape[1]
    if d not in (1, 3):
        raise ValueError(f"A LUT needs 1 or 3 colour channels, and this map has {d}.")
    grid = np.stack(np.meshgrid(*[np.linspace(*domain, size)] * d, indexing="ij"), axis=-1)
    return map_colors(color_map, grid.reshape(-1, d), scale).reshape(grid.shape)
