"""GeoTIFF's georeferencing, read as GDAL reads it, and only where its CRS is certain.

There is no database of coordinate reference systems here. Two files are surely in one CRS if they
give the same EPSG code and unit, or spell out the same definition.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skregot._formats._still import GEO, Still
from skregot.color._picture import Georeference

_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION = 33550, 33922, 34264
_KEYS, _DOUBLES, _TEXTS = 34735, 34736, 34737
_MODEL, _RASTER_TYPE, _GEODETIC, _ANGULAR_UNIT = 1024, 1025, 2048, 2054
_PROJECTED, _PROJECTION, _METHOD, _LINEAR_UNIT, _LINEAR_UNIT_SIZE = 3072, 3074, 3075, 3076, 3077
_FIRST_VERTICAL = 4096
_IS_GEOGRAPHIC, _IS_POINT, _USER_DEFINED = 2, 2, 32767
_METRE = 9001
_DEGREE = 9102
_FULL_TURNS = {9101: 2 * np.pi, _DEGREE: 360.0, 9105: 400.0, 9122: 360.0}  # by EPSG's unit
# What precedes well-known text, in which GDAL and ArcGIS state the projections that have no keys.
_WKT = b"ESRI PE String = "


def georeference_of(still: Still) -> Georeference | None:
    """Return a still's GeoTIFF georeferencing, or None.

    It is None if the CRS is not defined in full, if there are only control points, or if the tags
    make no sense.
    """
    if GEO not in still.extras:
        return None
    tags = {code: values for code, _, values in still.extras[GEO].value}
    try:
        keys = _keys(tags)
        matrix = _matrix(tags)
        wkt = bytes(tags.get(_TEXTS, b"")).partition(_WKT)[2].partition(b"|")[0]
    except (KeyError, IndexError, TypeError, ValueError):
        return None
    period = 0.0
    if keys.get(_MODEL) == _IS_GEOGRAPHIC:
        period = _FULL_TURNS.get(keys.get(_ANGULAR_UNIT, _DEGREE), 0.0)
    crs = _crs(keys, wkt, period)
    if not crs or not np.isfinite(matrix).all() or not np.linalg.det(matrix):
        return None
    if keys.get(_RASTER_TYPE) == _IS_POINT:  # the tags then place the first pixel's centre
        matrix[:, 2] -= matrix[:, :2].sum(axis=1) / 2
    return Georeference(crs, matrix, period)


def _keys(tags: dict[int, Any]) -> dict[int, Any]:
    """Return the keys whose values are numbers."""
    keys = {}
    for key, where, count, value in np.reshape(tags[_KEYS][4:], (-1, 4)).tolist():
        if where == 0:
            keys[key] = value
        elif where == _DOUBLES:
            keys[key] = tuple(f"{x:.10g}" for x in tags[_DOUBLES][value : value + count])
    return keys


def _crs(keys: dict[int, Any], wkt: bytes, period: float) -> Hashable:
    """Return a value that is equal for files in one CRS, or None if the keys leave that open."""
    is_geographic = keys.get(_MODEL) == _IS_GEOGRAPHIC
    coded = {key: value for key, value in keys.items() if value not in (0, _USER_DEFINED)}
    # Writers differ in what they spell out beside a code, but a unit overrides the code's own.
    if code := coded.get(_GEODETIC if is_geographic else _PROJECTED):
        unit = keys.get(_LINEAR_UNIT, _METRE)
        length = keys.get(_LINEAR_UNIT_SIZE) if unit == _USER_DEFINED else unit
        return code, period if is_geographic else length
    if not (is_geographic or wkt or coded.keys() & {_PROJECTION, _METHOD}):
        return None
    stated = sorted(item for item in keys.items() if _GEODETIC <= item[0] < _FIRST_VERTICAL)
    return (*stated, wkt) if stated or wkt else None


def _matrix(tags: dict[int, Any]) -> NDArray:
    if _PIXEL_SCALE not in tags:
        rows = np.array(tags[_TRANSFORMATION], float).reshape(4, 4)
        return np.vstack([rows[:2, [0, 1, 3]], (0, 0, 1)])
    # By the standard a negative scale is south-up, but its writers mean north-up, as GDAL assumes.
    across = tags[_PIXEL_SCALE][0]
    down = abs(tags[_PIXEL_SCALE][1])
    column, row, _, x, y, _ = tags[_TIE_POINTS]
    return np.array(
        [(across, 0, x - across * column), (0, -down, y + down * row), (0, 0, 1)], float
    )
