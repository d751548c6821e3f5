"""The codes that file formats define, against other libraries' tables of them."""

from av.video.reformatter import ColorRange, Colorspace
from PIL import JpegImagePlugin, TiffTags
from tifffile import COMPRESSION, DATATYPE, FILETYPE, PHOTOMETRIC, TIFF

from skregot._formats import _jpeg, _jpeg_parts
from skregot._formats._tiff import _geotiff, _layout, _pages, _rewrite, _segments, _tags
from skregot._formats._video import _encoding


def assert_codes(module, table, names):
    """`names` maps each of a module's constants to the name that the `table` has for its code."""
    assert {ours: getattr(module, ours) for ours in names} == {
        ours: table[theirs] for ours, theirs in names.items()
    }


def alike(names):
    return {name: name.lstrip("_") for name in names.split()}


def test_tiff_compressions():
    others = {
        "OLD_JPEG": "OJPEG",
        "DEFLATE": "ADOBE_DEFLATE",
        "OLD_DEFLATE": "DEFLATE",
        "APERIO_YCBCR": "APERIO_JP2000_YCBC",
        "APERIO_RGB": "APERIO_JP2000_RGB",
    }
    assert_codes(_pages, COMPRESSION, alike("NONE LZW JPEG PACKBITS WEBP") | others)
    assert_codes(_segments, COMPRESSION, alike("_PNG"))


def test_tiff_kinds_of_page_and_of_sample():
    greys = {"INVERTED": "MINISWHITE", "GREY": "MINISBLACK"}
    assert_codes(_pages, PHOTOMETRIC, alike("RGB PALETTE YCBCR CIELAB ICCLAB") | greys)
    assert_codes(_pages, FILETYPE, {"REDUCED": "REDUCEDIMAGE", "MASK": "MASK"})


def test_tiff_types():
    assert_codes(_layout, DATATYPE, alike("BYTE ASCII SHORT LONG RATIONAL UNDEFINED _LONG8"))
    assert_codes(_rewrite, DATATYPE, alike("_IFD _IFD8"))


def test_tiff_tags():
    others = {"RAW_IPTC": "IPTCNAA", "PHOTOSHOP": "ImageResources", "LAYERS": "ImageSourceData"}
    assert_codes(_tags, TIFF.TAGS, alike("GDAL_METADATA GDAL_NODATA") | others)
    assert_codes(_tags, TIFF.EXIF_TAGS, {"MAKER_NOTE": "MakerNote"})
    assert_codes(_segments, TIFF.TAGS, {"_LERC_PARAMETERS": "LercParameters"})


def test_geotiff_tags_and_keys():
    tags = {
        "_PIXEL_SCALE": "ModelPixelScaleTag",
        "_TIE_POINTS": "ModelTiepointTag",
        "_TRANSFORMATION": "ModelTransformationTag",
        "_KEYS": "GeoKeyDirectoryTag",
        "_TEXTS": "GeoAsciiParamsTag",
        "_DOUBLES": "GeoDoubleParamsTag",
    }
    assert_codes(_geotiff, TIFF.TAGS, tags)
    assert_codes(_pages, TIFF.TAGS, {"_GEO_KEYS": "GeoKeyDirectoryTag"})
    keys = {
        "_MODEL": "GTModelTypeGeoKey",
        "_RASTER_TYPE": "GTRasterTypeGeoKey",
        "_GEODETIC": "GeographicTypeGeoKey",
        "_PROJECTED": "ProjectedCSTypeGeoKey",
        "_ANGULAR_UNIT": "GeogAngularUnitsGeoKey",
        "_PROJECTION": "ProjectionGeoKey",
        "_METHOD": "ProjCoordTransGeoKey",
        "_LINEAR_UNIT": "ProjLinearUnitsGeoKey",
        "_LINEAR_UNIT_SIZE": "ProjLinearUnitSizeGeoKey",
        "_FIRST_VERTICAL": "VerticalCSTypeGeoKey",
    }
    assert_codes(_geotiff, TIFF.GEO_KEYS, keys)
    models, rasters = (TIFF.GEO_CODES[TIFF.GEO_KEYS[keys[k]]] for k in ("_MODEL", "_RASTER_TYPE"))
    assert_codes(
        _geotiff, models, {"_IS_GEOGRAPHIC": "Geographic", "_USER_DEFINED": "User_Defined"}
    )
    assert_codes(_geotiff, rasters, {"_IS_POINT": "IsPoint"})


def test_jpeg_markers():
    markers = {name: code & 0xFF for code, (name, *_) in JpegImagePlugin.MARKER.items()}
    others = {"COMMENT": "COM", "START_OF_SCAN": "SOS"}
    assert_codes(_jpeg_parts, markers, alike("APP1 APP2 APP11 APP13") | others)
    assert TiffTags.lookup(_jpeg.MP_ENTRIES).name == "MPEntry"


def test_video_colour_tags():
    assert_codes(_encoding, Colorspace, {"_BT_709": "ITU709"})
    assert_codes(_encoding, ColorRange, {"_LIMITED": "MPEG"})
