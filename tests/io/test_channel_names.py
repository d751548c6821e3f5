"""Channels that have names are paired by name."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp

from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer
from skregot.color._channels import Channels, pair_channels
from skregot.io import apply_files, imread, normalize_files, transfer_files, write_cube
from skregot.metrics import correspondence_scorer, palette_distance
from tests.formats.files import save
from tests.formats.tiff.test_geotiff import write
from tests.pictures import difference, photo
from tests.sweeps import sweep

PICTURE = photo("coffee")[::2, ::2]
RED, GREEN, BLUE = np.moveaxis(PICTURE * 200.0 + 200, 2, 0)
BANDS = {"red": RED, "green": GREEN, "blue": BLUE, "nir": 60_000 - GREEN, "coastal": BLUE / 2}
BGRN = "blue green red nir"


def bands(names, gain=1.0):
    return (gain * np.dstack([BANDS[name.lower()] for name in names.split()])).astype(np.uint16)


def scene(path, names, gain=1.0):
    with rasterio.open(write(path, bands(names, gain)), "r+") as file:
        file.descriptions = names.split()
    return path


def assert_holds(result, names):
    assert result.error is None
    assert difference(tifffile.imread(result.output), bands(names)).mean() < 400


@pytest.mark.parametrize(
    ("own", "wanted", "order", "is_noted"),
    [
        ("a b c", "a b c", None, False),
        ("C B A", "a b c", (2, 1, 0), False),
        ("b g r", "red green blue", (2, 1, 0), False),
        ("x a b", "a b", (1, 2), False),
        ("x a b", "b", (2,), False),
        ("c b a", "a b c d", (2, 1, 0), False),
        ("x a", "a y", (1, 0), True),
        ("x y z", "a b c", None, True),
        ("x y z", "a b c d", None, True),
        ("x", "a b c", None, False),
        ("x y z", "a", None, False),
    ],
)
def test_the_rules_of_pairing(own, wanted, order, is_noted):
    found = pair_channels(*(Channels("it", tuple(names.split())) for names in (own, wanted)))
    assert (found.order, bool(found.notes)) == (order, is_noted)


@pytest.mark.parametrize(
    ("names", "options"),
    sweep(
        [
            ("coastal NIR red green blue", {"match": "overlap"}),
            ("red green blue nir", {}),
            ("coastal blue green red nir", {"one_map": True}),
            ("red green blue nir", {"match": "content"}),
        ],
        2,
    ),
)
def test_a_references_bands_come_in_the_sources_order(tmp_path, recolor, names, options):
    source, reference = scene(tmp_path / "a.tif", BGRN, 0.85), scene(tmp_path / "b.tif", names)
    result = recolor(source, "out.tif", reference, preview=tmp_path / "p.jpg", **options)
    assert_holds(result, BGRN)
    assert not result.warnings


def test_an_ordinary_picture_is_red_green_and_blue(tmp_path, recolor):
    source = write(tmp_path / "a.tif", bands(BGRN, 0.85))
    with rasterio.open(source, "r+") as file:
        file.descriptions = [None] * 4
        file.colorinterp = ColorInterp.blue, ColorInterp.green, ColorInterp.red, ColorInterp.nir
    result = recolor(source, "out.tif", save(tmp_path / "b.png", PICTURE))
    assert difference(tifffile.imread(result.output)[..., 2::-1] / 257, PICTURE).mean() < 2
    assert ["left as it is: NIR." in warning for warning in result.warnings] == [True]


def test_unnamed_bands_go_by_position(tmp_path, recolor):
    with rasterio.open(reference := scene(tmp_path / "b.tif", "red green blue"), "r+") as file:
        file.descriptions = [None] * 3
    result = recolor(scene(tmp_path / "a.tif", "blue green red"), "out.tif", reference)
    means = tifffile.imread(result.output).mean(axis=(0, 1))
    assert_allclose(means, bands("red green blue").mean(axis=(0, 1)), rtol=0.05)
    assert not result.warnings


def test_names_that_contradict_each_other_are_listed(tmp_path, recolor):
    source = scene(tmp_path / "a.tif", BGRN)
    other = scene(tmp_path / "b.tif", "coastal blue green red")
    (warning,) = recolor(source, "out.tif", other).warnings
    assert "blue, green, red and nir" in warning
    assert "coastal, blue, green and red" in warning
    (failed,) = transfer_files(source, scene(tmp_path / "c.tif", "red nir"), tmp_path / "no.tif")
    assert "c.tif has red and nir" in failed.error


def test_ome_channels_are_paired_by_name(tmp_path, recolor):
    for name, dyes, gain in ("a", "red nir", 0.8), ("b", "nir coastal red", 1):
        metadata = {"axes": "CYX", "Channel": {"Name": dyes.split()}}
        planes = np.moveaxis(bands(dyes, gain), 2, 0)
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", planes, metadata=metadata, photometric=1)
    result = recolor(tmp_path / "a.ome.tif", "out.ome.tif", tmp_path / "b.ome.tif")
    assert difference(np.dstack(tifffile.imread(result.output)), bands("red nir")).mean() < 400


@pytest.mark.parametrize("match", sweep(["overlap", "palette"]))
def test_a_set_is_normalised_by_name_and_keeps_its_orders(tmp_path, match):
    orders = BGRN, "nir red green blue", "red coastal nir green blue"
    paths = [scene(tmp_path / f"{k}.tif", names, 1 - k / 10) for k, names in enumerate(orders)]
    _, moved, wider = normalize_files(paths, tmp_path / "out", weights=(1, 0, 0), match=match)
    assert_holds(moved, orders[1])
    found = tifffile.imread(wider.output)
    assert difference(found[..., [0, 2, 3, 4]], bands("red nir green blue")).mean() < 400
    assert_array_equal(found[..., 1], bands("coastal", 0.8)[..., 0])
    assert ["left as it is: coastal." in warning for warning in wider.warnings] == [True]


@pytest.mark.slow
def test_a_lut_is_in_its_own_files_order(tmp_path):
    paths = [scene(tmp_path / "a.tif", "red green blue"), tmp_path / "b.tif"]
    with rasterio.open(
        write(paths[1], (bands("green blue red") * (1, 0.8, 0.6)).astype("u2")), "r+"
    ) as file:
        file.descriptions = "green", "blue", "red"
    _, result = normalize_files(paths, tmp_path / "out", lut=tmp_path / "luts", weights=(1, 0))
    (applied,) = apply_files(paths[1], tmp_path / "luts" / "b.cube", tmp_path / "applied.tif")
    assert difference(imread(applied.output), imread(result.output)).mean() < 200


@pytest.mark.slow
def test_a_pools_pictures_are_each_put_in_order(tmp_path, recolor):
    (pool := tmp_path / "pool").mkdir()
    scene(pool / "a.tif", BGRN), scene(pool / "b.tif", "nir red green blue")
    source = scene(tmp_path / "a.tif", BGRN, 0.85)
    assert_holds(recolor(source, "out.tif", pool, pool_reference=True, n_colors=400), BGRN)


def table(name):
    return pd.DataFrame(photo(name)[::4, ::4].reshape(-1, 3), columns=["r", "g", "b"])


def test_a_references_columns_are_paired_by_name():
    X, reference = table("chelsea"), table("coffee")
    shuffled = reference.assign(file="coffee.png")[["b", "file", "r", "g"]]
    right = RegularizedOTColorTransfer(reference, n_colors=30).fit_transform(X)
    assert_array_equal(RegularizedOTColorTransfer(shuffled, n_colors=30).fit_transform(X), right)
    assert_array_equal(RegularizedOTColorTransfer(n_colors=30).fit_transform(X, [shuffled]), right)
    assert palette_distance(reference, shuffled) == 0
    with pytest.warns(UserWarning, match="X has r, g and b, and the reference has L, u and v"):
        RegularizedOTColorTransfer(reference.set_axis([*"Luv"], axis=1), n_colors=30).fit(X)
    with pytest.raises(ValueError, match="the reference has b and g"):
        RegularizedOTColorTransfer(reference[["b", "g"]]).fit(X)


def test_tables_in_a_list_must_have_their_columns_in_one_order():
    with pytest.raises(ValueError, match=r"X\[1\] has b, g and r"):
        OTBarycenterNormalizer().fit([table("chelsea"), table("coffee")[["b", "g", "r"]]])


def test_a_list_of_tables_must_have_the_fitted_order():
    tables = [table("chelsea"), table("coffee")]
    model = OTBarycenterNormalizer(n_colors=9).fit(tables)
    with pytest.raises(ValueError, match=r"X\[0\] has b, g and r"):
        model.transform([tables[0][["b", "g", "r"]]])


def test_lightness_luts_and_scorers_follow_a_tables_names():
    X, reference = table("chelsea"), table("coffee")
    scorer = correspondence_scorer(X, reference)
    found = []
    for columns in ["r", "g", "b"], ["b", "r", "g"]:
        model = RegularizedOTColorTransfer(reference, lightness=0).fit(X[columns])
        result = pd.DataFrame(model.transform(X[columns]), columns=columns)[["r", "g", "b"]]
        found.append((result, 255 * model.to_lut(5)[1:4, 1:3, 1:3], scorer(model, X[columns])))
    for in_order, moved in zip(*found, strict=True):
        assert difference(moved, in_order).mean() < 1.5


def test_lightness_luts_and_rgb_formats_follow_a_files_names(tmp_path, recolor):
    write_cube(
        tmp_path / "half-red.cube", np.indices((2, 2, 2)).transpose(1, 2, 3, 0) * (0.5, 1, 1)
    )
    found = []
    for names in "red green blue", "green blue red":
        source = scene(tmp_path / "a.tif", names)
        options = {"lightness": 0, "n_colors": 400, "lut": tmp_path / "own.cube"}
        transferred = recolor(source, "out.png", **options)
        (halved,) = apply_files(
            source, tmp_path / "half-red.cube", tmp_path / "half.png", force=True
        )
        assert difference(imread(halved.output), bands("red green blue") * (0.5, 1, 1)).max() <= 1
        (own,) = apply_files(source, tmp_path / "own.cube", tmp_path / "own.png", force=True)
        found += [imread(transferred.output), imread(own.output)]
    assert max(difference(result, found[0]).mean() for result in found) < 300


def write_ome(path, orders, gain):
    with tifffile.TiffWriter(path, ome=True) as file:
        for names in orders:
            metadata = {"axes": "CYX", "Channel": {"Name": names.split()}}
            file.write(np.moveaxis(bands(names, gain), 2, 0), photometric=1, metadata=metadata)
    return path


def test_each_image_of_an_ome_tiff_has_its_own_order(tmp_path, recolor):
    orders = "nir red coastal", "coastal nir red"
    source = write_ome(tmp_path / "a.ome.tif", orders, 0.8)
    reference = write_ome(tmp_path / "b.ome.tif", orders[::-1], 1)
    with tifffile.TiffFile(recolor(source, "out.ome.tif", reference, n_colors=400).output) as tiff:
        for series, names in zip(tiff.series, orders, strict=True):
            assert difference(np.dstack(series.asarray()), bands(names)).mean() < 400


def test_a_pool_is_put_in_one_order_for_a_source_without_names(tmp_path, recolor):
    (pool := tmp_path / "pool").mkdir()
    for number, names in enumerate(["nir red coastal", "nir red coastal", "red coastal nir"]):
        scene(pool / f"{number}.tif", names)
    source = write(tmp_path / "a.tif", bands("nir red coastal", 0.85))
    result = recolor(source, "out.tif", pool, pool_reference=True, n_colors=400)
    assert_holds(result, "nir red coastal")
