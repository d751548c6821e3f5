"""Overlaps from georeferencing that GDAL wrote."""

import sys

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose
from rasterio import Affine
from rasterio.control import GroundControlPoint

from skregot._formats._still import Request
from skregot._formats._tiff._geotiff import georeference_of
from skregot._formats._tiff._segments import Segments
from skregot.io import _file_frame, normalize_files, transfer_files
from skregot.io._registry import read_still
from tests.formats.tiff.test_geotiff import read, write
from tests.pictures import clouds, difference, pasted, photo
from tests.sweeps import sweep

LAND = photo("china", 240).astype(np.uint16) * 20 + 100
WEST, EAST = LAND[:, :144], LAND[:, 96:]
GAINS = 0.95, 0.8, 0.7
ALBERS = "+proj=aea +lat_1=29.5 +lat_2=45.5 +lat_0=23 +lon_0={} +datum=WGS84"


def at(column, size=10):
    return Affine(size, 0, 5e5 + 10 * column, 0, -size, 5e6)


def georeference(path):
    return georeference_of(read_still(path, Request(0, 10**6)))


@pytest.fixture
def east(tmp_path):
    return write(tmp_path / "east.tif", (EAST * GAINS).astype(np.uint16), transform=at(96))


@pytest.fixture
def no_opencv(monkeypatch):
    monkeypatch.setitem(sys.modules, "cv2", None)


@pytest.mark.parametrize("anchor", ["Area", "Point"])
@pytest.mark.parametrize(
    "place", [at(7), Affine(8, 3, 1e5, 2, -9, 4e6), Affine(1e-5, 0, 12, 0, 1e-5, 48)]
)
def test_pixels_lie_where_gdal_says(tmp_path, place, anchor):
    with rasterio.open(path := write(tmp_path / "a.tif", WEST, transform=place), "r+") as file:
        file.update_tags(AREA_OR_POINT=anchor)
    with rasterio.open(path) as file:
        assert_allclose(georeference(path).matrix.ravel(), file.transform, rtol=1e-12)


def test_a_crs_is_known_by_its_code_or_else_by_its_parameters(tmp_path):
    systems = "EPSG:32633", "EPSG:32634", "EPSG:4326", ALBERS.format(-96), ALBERS.format(-90)
    found = [
        [georeference(write(tmp_path / "a.tif", WEST, crs=crs, **more)).crs for crs in systems]
        for more in ({}, {"geotiff_version": "1.1"})
    ]
    assert found[0] == found[1]
    assert len(set(found[0])) == len(systems)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_control_points_no_crs_and_broken_tags_place_nothing(tmp_path):
    points = [GroundControlPoint(y, x, 5e5 + x, 5e6 - y) for y, x in ((0, 0), (0, 90), (90, 0))]
    assert georeference(write(tmp_path / "a.tif", WEST, transform=None, gcps=points)) is None
    assert georeference(write(tmp_path / "b.tif", WEST, crs=None)) is None
    tags = [
        (33550, 12, 3, (0, 0, 0)),
        (33922, 12, 6, (0,) * 6),
        (34735, 3, 6, (1, 1, 0, 9, 3072, 0)),
    ]
    tifffile.imwrite(tmp_path / "c.tif", WEST, extratags=tags)
    assert georeference(tmp_path / "c.tif") is None


@pytest.mark.parametrize("size", [10, 40, 5])
def test_the_seam_goes_whatever_the_pixel_sizes(tmp_path, recolor, east, no_opencv, size):
    west = WEST.repeat(2, 0).repeat(2, 1) if size == 5 else WEST
    if size == 40:
        west = WEST.reshape(40, 4, 36, 4, 3).mean(axis=(1, 3)).astype(np.uint16)
    reference = write(tmp_path / "west.tif", west, transform=at(0, size))
    result = recolor(east, "out.tif", reference, match="overlap")
    assert difference(read(result.output)[0], EAST).mean() < 20  # a level of the photograph
    assert (read(result.output)[2], result.warnings) == (read(east)[2], ())


def test_a_turned_grid_nodata_a_cloud_and_six_bands(tmp_path, recolor, no_opencv):
    land = clouds(0, (120, 160, 6), 500, 9000).astype(np.float32)
    cloudy = pasted(
        pasted(land, np.full((30, 30, 6), 1e4), 10, 70), np.full((40, 60, 6), -9999), 80, 60
    )
    turned = Affine(0, -10, 5e5 + 1600, -10, 0, 5e6)
    reference = write(tmp_path / "r.tif", np.rot90(cloudy[:, 60:]), transform=turned, nodata=-9999)
    source = write(tmp_path / "in.tif", 0.7 * land[:, :120] + 200, transform=at(0))
    result = recolor(source, "out.tif", reference, match="overlap", n_colors=100)
    assert difference(read(result.output)[0], land[:, :120]).mean() < 10


def test_scenes_that_lie_apart_are_refused_and_another_crs_goes_by_features(
    tmp_path, recolor, east
):
    apart = write(tmp_path / "apart.tif", WEST, transform=at(-48))
    (failed,) = transfer_files(east, apart, tmp_path / "no.tif", match="overlap")
    assert "different ground" in failed.error
    assert "match='palette'" in failed.error
    other = write(tmp_path / "other.tif", WEST, crs="EPSG:32634", transform=at(0))
    result = recolor(east, "out.tif", other, match="overlap")
    assert difference(read(result.output)[0], EAST).mean() < 20


@pytest.mark.parametrize("one_map", [False, True])
@pytest.mark.parametrize(("column", "is_hinted"), [(0, True), (95, False), (-500, False)])
def test_a_partial_overlap_gets_a_hint(tmp_path, recolor, east, column, is_hinted, one_map):
    reference = write(tmp_path / "west.tif", WEST, transform=at(column))
    warnings = recolor(east, "out.tif", reference, one_map=one_map).warnings
    assert ["--match overlap" in warning for warning in warnings] == [True] * is_hinted


@pytest.mark.parametrize("is_inside", [False, True])
def test_most_tiles_of_a_large_reference_are_never_decoded(
    tmp_path, recolor, monkeypatch, is_inside
):
    monkeypatch.setattr(_file_frame, "_WHOLE_BYTES", 1)
    monkeypatch.setattr("skregot._match.pairs._correspondences._BLOCKS_FROM", 2**19)
    monkeypatch.setattr("skregot._match.pairs._correspondences._BLOCKS", 4)
    land = clouds(0, (1280, 1280, 1), 500, 9000).astype(np.float32)
    tiling = {"tiled": True, "blockxsize": 32, "blockysize": 32}
    reference = write(tmp_path / "mosaic.tif", land, transform=at(0), **tiling)
    right = land[:200, 1100:] if is_inside else land
    source = write(tmp_path / "in.tif", right / 2, transform=at(1100 * is_inside))
    decoded, decode = set(), Segments.decoded

    def counting(self, *index):
        if self.page.is_tiled:
            decoded.add(index)
        return decode(self, *index)

    monkeypatch.setattr(Segments, "decoded", counting)
    result = recolor(source, "out.tif", reference, match="overlap")
    assert difference(read(result.output)[0], right).mean() < 5
    assert 0 < len(decoded) < (0.1 if is_inside else 0.5) * 40 * 40


def test_an_island_between_the_clumps_of_a_large_scene_is_found(tmp_path, recolor, monkeypatch):
    monkeypatch.setattr(_file_frame, "_WHOLE_BYTES", 1)
    monkeypatch.setattr("skregot._match.pairs._correspondences._BLOCKS_FROM", 1)
    monkeypatch.setattr("skregot._match.pairs._correspondences._BLOCKS", 1)
    island = clouds(0, (60, 60, 1), 500, 9000).astype(np.uint16)
    sea = pasted(np.zeros((2400, 2400, 1), np.uint16), island, 10, 10)
    reference, source = (
        write(tmp_path / f"{k}.tif", sea // k, nodata=0, tiled=True, compress="zstd")
        for k in (1, 2)
    )
    result = recolor(source, "out.tif", reference, match="overlap")
    assert difference(read(result.output)[0][10:70, 10:70], island).mean() < 10


def by_hand(path, keys, scale_y=10):
    """Write GeoTIFF's tags as GDAL would not."""
    rows = [number for key, value in keys.items() for number in (key, 0, 1, value)]
    tags = [
        (34735, "H", 4 + len(rows), (1, 1, 0, len(keys), *rows)),
        (33550, "d", 3, (10, scale_y, 0)),
        (33922, "d", 6, (3, 7, 0, 5e5, 4e6, 0)),
    ]
    tifffile.imwrite(path, WEST, extratags=tags)
    return path


def test_two_files_are_in_one_crs_when_gdal_says_so(tmp_path):
    texts = "+proj=moll", "+proj=geos +h=35785831", "+proj=eck4"
    systems = [f"{text} +lon_0={east} +datum=WGS84" for text in texts for east in (0, 3.6, 0)]
    paths = [write(tmp_path / f"{k}.tif", WEST[:4], crs=crs) for k, crs in enumerate(systems)]
    for k, unit in enumerate([{}, {3076: 9001}, {3076: 9002}]):
        paths.append(by_hand(tmp_path / f"unit{k}.tif", {1024: 1, 3072: 32633} | unit))
    ours, theirs = [georeference(path).crs for path in paths], []
    for path in paths:
        with rasterio.open(path) as file:
            theirs.append(file.crs)
    assert [a == b for a in ours for b in ours] == [a == b for a in theirs for b in theirs]


def test_a_crs_that_is_not_defined_in_full_places_nothing(tmp_path):
    assert not georeference(write(tmp_path / "a.tif", WEST, crs='LOCAL_CS["site",UNIT["metre",1]]'))
    assert not georeference(by_hand(tmp_path / "b.tif", {1024: 1, 2048: 4326, 3072: 32767}))


def test_a_negative_scale_is_north_up_as_for_gdal(tmp_path):
    with rasterio.open(path := by_hand(tmp_path / "a.tif", {1024: 1, 3072: 32633}, -10)) as file:
        assert_allclose(georeference(path).matrix.ravel(), file.transform)


def in_degrees(path, pixels, west):
    return write(path, pixels, crs="EPSG:4326", transform=Affine(1e-3, 0, west, 0, -1e-3, -16))


def test_longitudes_wrap(tmp_path, recolor, no_opencv):
    source = in_degrees(tmp_path / "east.tif", EAST // 2, -180.004)
    reference = in_degrees(tmp_path / "west.tif", WEST, 179.9)
    result = recolor(source, "out.tif", reference, match="overlap")
    assert difference(read(result.output)[0], EAST).mean() < 20


@pytest.mark.slow
def test_a_long_mosaic_is_joined_across_the_antimeridian(tmp_path, no_opencv):
    land = clouds(0, (60, 520, 1), 500, 9000).astype(np.uint16)
    tiles = [land[:, 40 * k : 40 * k + 60] for k in range(12)]
    wests = (179.75 + 0.04 * np.arange(12) + 180) % 360 - 180
    paths = [
        in_degrees(tmp_path / f"{k}.tif", tile // (1 + (k > 6)), west)
        for k, (tile, west) in enumerate(zip(tiles, wests, strict=True))
    ]
    results = normalize_files(paths, tmp_path / "out", match="overlap", weights=np.eye(12)[0])
    assert difference(read(results[-1].output)[0], tiles[-1]).mean() < 20


@pytest.mark.parametrize(("match", "column"), sweep([("overlap", 70), ("auto", 70), ("auto", 96)]))
def test_ground_that_does_not_look_alike_goes_by_features(tmp_path, recolor, east, match, column):
    misplaced = write(tmp_path / "west.tif", WEST, transform=at(column))
    result = recolor(east, "out.tif", misplaced, match=match)
    assert difference(read(result.output)[0], EAST).mean() < 20
    _, result = normalize_files([misplaced, east], tmp_path / "set", match=match, weights=(1, 0))
    assert difference(read(result.output)[0], EAST).mean() < 20


def test_without_features_such_ground_gets_a_warning(tmp_path, recolor, east):
    misplaced = write(tmp_path / "west.tif", WEST[::-1], transform=at(70))
    (warning,) = recolor(east, "out.tif", misplaced, match="overlap").warnings
    assert "does not look alike" in warning


UTM = "+proj=tmerc +lon_0=15 +k=0.9996 +x_0=500000 +ellps=GRS80"


@pytest.mark.parametrize("crs", ["EPSG:25833", UTM])
def test_a_crs_that_differs_by_its_datum_or_its_spelling_still_overlaps(tmp_path, crs):
    coarse = LAND[:160].reshape(20, 8, 30, 8, 3).mean(axis=(1, 3)).astype(np.uint16)
    reference = write(tmp_path / "coarse.tif", coarse, crs="EPSG:32633", transform=at(0, 80))
    source = write(
        tmp_path / "east.tif", (EAST * GAINS).astype(np.uint16), crs=crs, transform=at(96)
    )
    results = transfer_files(source, reference, tmp_path / "out.tif", match="overlap")
    results += normalize_files(
        [source, reference], tmp_path / "set", match="overlap", weights=(0, 1)
    )
    for result in results[:2]:
        assert difference(read(result.output)[0], EAST).mean() < 40
        assert not result.warnings


def test_other_ground_at_the_same_numbers_of_another_crs_is_no_overlap(tmp_path, east):
    other = photo("coffee", 240).astype(np.uint16) * 20
    reference = write(tmp_path / "other.tif", other, crs="EPSG:32620", transform=at(0))
    (result,) = transfer_files(east, reference, tmp_path / "out.tif", match="overlap")
    assert "shares nothing" in result.error
    for result in normalize_files([east, reference], tmp_path / "set", match="overlap"):
        assert "No overlap" in result.warnings[0]


@pytest.mark.parametrize(("name", "world"), [("out.tif", "out.tfw"), ("out.png", "out.pgw")])
def test_a_world_file_goes_with_the_result(tmp_path, recolor, name, world):
    tifffile.imwrite(source := tmp_path / "in.tif", WEST)
    (tmp_path / "in.tfw").write_text("10\n0\n0\n-10\n500005\n4999995\n")
    statistics = '<MDI key="STATISTICS_MEAN">7</MDI>'
    band = f'<PAMRasterBand band="1"><Metadata>{statistics}</Metadata></PAMRasterBand>'
    (tmp_path / "in.tif.aux.xml").write_text(
        f"<PAMDataset><SRS>EPSG:32633</SRS>{band}</PAMDataset>"
    )
    result = recolor(source, name)
    with rasterio.open(result.output) as file:
        assert (file.transform, file.crs, file.tags(1)) == (at(0), "EPSG:32633", {})
    assert not result.warnings

    result.output.unlink()
    (tmp_path / world).write_text("the user's")
    assert "could not be copied" in recolor(source, name, force=False).warnings[0]
    assert (tmp_path / world).read_text() == "the user's"
