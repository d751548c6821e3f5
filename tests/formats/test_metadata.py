"""What files say beside their pixels: kept, honoured, or named in a warning."""

import struct
import warnings
from contextlib import suppress
from io import BytesIO

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, IptcImagePlugin, PngImagePlugin
from skimage.color import rgb2lab

from skregot._formats import _boxes, _jpeg, _metadata, _png, _xmp
from skregot._formats._still import Still
from skregot.io import imread, imwrite
from tests.formats.files import adobe_profile, exif, in_adobe_rgb, opened, save
from tests.pictures import clouds, difference, levels, with_alpha

PICTURE = levels(clouds(0))
CAPTION = b"\x1c\x02\x78\x00\x09A caption"
RESOURCES = b"8BIM\x04\x0c\0\0\0\0\0\x06SMALL!8BIM\x04\x04\0\0\0\0\0\x0e" + CAPTION
EXTENSION = b"http://ns.adobe.com/xmp/extension/\0" + bytes(40) + b"<more/>"


def segment(code, data):
    return bytes([255, code]) + struct.pack(">H", len(data) + 2) + data


def xmp(attributes):
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-'
        'syntax-ns#"><rdf:Description xmlns:tiff="http://ns.adobe.com/tiff/1.0/" tiff:Make="Kept" '
        f"{attributes}/></rdf:RDF></x:xmpmeta>"
    ).encode()


def png(path, picture=PICTURE, **chunks):
    data = save(path, picture).read_bytes()
    with path.open("wb") as file:
        file.write(data[:33])
        for name, content in chunks.items():
            PngImagePlugin.putchunk(file, name.encode(), content)
        file.write(data[33:])
    return path


def exif_with_thumbnail(thumbnail):
    main = struct.pack("<IHHHIII", 8, 1, 0x112, 3, 1, 1, 26)
    small = struct.pack("<HHHIIHHIII", 2, 0x201, 4, 1, 56, 0x202, 4, 1, len(thumbnail), 0)
    return b"II*\0" + main + small + thumbnail


def press_photo(path):
    extra = segment(0xED, b"Photoshop 3.0\0" + RESOURCES) + segment(0xE1, EXTENSION)
    tags = b"Exif\0\0" + exif_with_thumbnail(b"OLD THUMBNAIL")
    return save(path, PICTURE, comment="A comment", extra=extra, exif=tags, xmp=xmp(""))


def test_a_press_photo_keeps_its_words_and_loses_its_thumbnails(tmp_path, recolor):
    result = recolor(source := press_photo(tmp_path / "in.jpg"), "out.jpg")
    written, data = opened(result.output), result.output.read_bytes()
    assert IptcImagePlugin.getiptcinfo(written) == {(2, 120): b"A caption"}
    assert (written.info["comment"], result.warnings) == (b"A comment", ())
    assert (EXTENSION in data, b"OLD THUMB" in data, b"SMALL!" in data) == (True, False, False)

    as_tiff = recolor(source, "out.tif")
    assert "comment or its extended XMP" in as_tiff.warnings[0]
    for name in ("again.tif", "again.jpg"):
        assert CAPTION in recolor(as_tiff.output, name).output.read_bytes()
    assert "IPTC" in recolor(source, "out.webp").warnings[0]


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_png_text_is_kept(tmp_path, recolor, dtype):
    source = png(
        tmp_path / "in.png", tEXt=b"Copyright\0Caf\xe9", iTXt=b"Title\0\0\0\0\0\xe6\x9d\xb1"
    )
    imwrite(copy := tmp_path / "copy.png", levels(clouds(0), dtype), like=source)
    assert opened(recolor(copy).output).text == {"Copyright": "Café", "Title": "東"}
    assert "PNG text" in recolor(source, "out.jpg").warnings[0]


def test_an_imagej_pixel_size_is_kept(tmp_path, recolor):
    source = tmp_path / "in.tif"
    tifffile.imwrite(source, PICTURE, imagej=True, resolution=(4, 4), metadata={"unit": "um"})
    imwrite(copy := tmp_path / "copy.tif", PICTURE, like=source)
    for path in (copy, recolor(source, "out.tif").output):
        with tifffile.TiffFile(path) as tiff:
            assert (tiff.imagej_metadata["unit"], tiff.pages[0].resolution) == ("um", (4, 4))


LINEAR = levels(((PICTURE / 255 + 0.055) / 1.055) ** 2.4)
ADOBE_POINTS = struct.pack(">8I", 31270, 32900, 64000, 33000, 21000, 71000, 15000, 6000)


@pytest.mark.parametrize(
    ("stored", "chunks"),
    [
        (LINEAR, {"gAMA": struct.pack(">I", 100_000)}),
        (LINEAR, {"cICP": bytes([1, 8, 0, 1])}),
        (in_adobe_rgb(PICTURE), {"gAMA": struct.pack(">I", 45471), "cHRM": ADOBE_POINTS}),
        (PICTURE, {"gAMA": struct.pack(">I", 45455)}),
        (PICTURE, {"gAMA": struct.pack(">I", 100_000), "sRGB": b"\0"}),
    ],
)
def test_png_colour_chunks_are_its_profile(tmp_path, recolor, reference_file, stored, chunks):
    source = png(tmp_path / "in.png", stored, **chunks)
    assert difference(imread(source, like=reference_file), PICTURE).mean() < 1
    for name in ("out.png", "out.tif"):
        output = recolor(source, name, strength=0).output
        assert difference(imread(output, like=reference_file), PICTURE).mean() < 1
    data = (tmp_path / "out.png").read_bytes()
    assert all(name.encode() + content in data for name, content in chunks.items())


def test_an_hdr_png_stays_marked(tmp_path, recolor):
    source = png(tmp_path / "in.png", cICP=(pq := bytes([9, 16, 0, 1])))
    result = recolor(source, reference=png(tmp_path / "hdr.png", PICTURE // 2, cICP=pq))
    assert b"cICP" + pq in result.output.read_bytes()


@pytest.mark.parametrize("suffix", ["jpg", "webp", "tif"])
def test_orientation_in_xmp_alone_is_honoured(tmp_path, recolor, suffix):
    packet = xmp('tiff:Orientation="6"')
    options = {"tiffinfo": {700: packet}} if suffix == "tif" else {"xmp": packet, "quality": 100}
    source = save(tmp_path / f"in.{suffix}", PICTURE, **options)
    for path in (source, recolor(source, f"out.{suffix}", strength=0).output):
        assert difference(imread(path), np.rot90(PICTURE, -1)).mean() < 6


def test_a_gain_map_that_a_format_cannot_hold_is_named_and_no_longer_claimed(tmp_path, recolor):
    packet = xmp('xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0"')
    more = {"save_all": True, "append_images": [Image.new("L", (8, 8))], "xmp": packet}
    result = recolor(save(tmp_path / "in.jpg", PICTURE, format="MPO", **more), "out.webp")
    data = result.output.read_bytes()
    assert any("gain map" in note for note in result.warnings)
    assert (b"hdrgm" in data, b'tiff:Make="Kept"' in data) == (False, True)


def test_premultiplied_heic_is_made_straight(tmp_path):
    stored = with_alpha(PICTURE // 2, 128)
    heif = pillow_heif.from_bytes("RGBa", stored.shape[1::-1], stored.tobytes())
    heif.save(path := tmp_path / "in.heic", quality=-1, chroma=444)
    assert difference(imread(path)[..., :3], PICTURE).mean() < 2


def cropped_avif(path):
    """Turn a profile of the right length into a clean aperture."""
    data = save(path, PICTURE, quality=100, icc_profile=bytes(28)).read_bytes()
    at = data.index(b"colrprof")
    clap = b"clap" + struct.pack(">4IiIiI", 40, 1, 20, 1, -4, 1, 6, 1)
    data = data[:at] + clap + data[at + 36 :]
    table = data.index(b"ipma")
    names = [name for name, _ in _boxes.properties(data)]
    flag = table + 15 + names.index(b"clap")
    path.write_bytes(data[:flag] + bytes([data[flag] | 0x80]) + data[flag + 1 :])
    return path


def test_an_avif_is_cropped_as_it_says(tmp_path):
    assert difference(imread(cropped_avif(tmp_path / "in.avif")), PICTURE[16:36, 4:44]).mean() < 4


@pytest.mark.parametrize("bits", [2, 4])
def test_a_transparent_level_of_shallow_grey(tmp_path, bits):
    file = BytesIO(b"\x89PNG\r\n\x1a\n")
    file.seek(8)
    PngImagePlugin.putchunk(file, b"IHDR", struct.pack(">IIBBBBB", 2, 1, bits, 0, 0, 0, 0))
    PngImagePlugin.putchunk(file, b"tRNS", b"\0\2")
    row = bytes([0, 2 << (8 - bits) | 1 << (8 - 2 * bits)])
    PngImagePlugin.putchunk(file, b"IDAT", imagecodecs.zlib_encode(row))
    PngImagePlugin.putchunk(file, b"IEND", b"")
    (path := tmp_path / "in.png").write_bytes(file.getvalue())
    assert imread(path)[0, :, 3].tolist() == [0, 255]


def test_big_endian_bigtiff_and_deep_lab_are_sound(tmp_path):
    tifffile.imwrite(path := tmp_path / "big.tif", PICTURE, bigtiff=True, byteorder=">")
    assert_array_equal(imread(path), PICTURE)
    greys = levels(np.linspace(0, 1, 50)[None, :, None].repeat(3, axis=2))
    lab = np.rint(rgb2lab(greys) * (655.35, 256, 256)).astype(int)
    lab[0, 0] = 54.29 * 655.35, 80.8 * 256, 69.89 * 256  # sRGB's red under D50
    greys[0, 0] = 255, 0, 0
    tifffile.imwrite(path := tmp_path / "lab.tif", lab.astype("u2"), photometric="cielab")
    with pytest.warns(UserWarning, match="converted to sRGB"):
        assert difference(imread(path) / 257, greys).max() < 1.5


@pytest.mark.parametrize(
    "chunks",
    [
        {"tEXt": b"Raw profile type exif\0\nexif\n 8\n49492a0008000000\nx"},
        {"eXIf": b"not exif"},
        {"gAMA": b"\0"},
        {"zTXt": b"Comment\0\0" + imagecodecs.zlib_encode(bytes(2**21))},
        {"iCCP": b"name\0\7"},
    ],
    ids=lambda chunks: next(iter(chunks)),
)
def test_bad_metadata_costs_a_warning_and_not_the_picture(tmp_path, chunks):
    with pytest.warns(UserWarning, match="damaged"):
        assert_array_equal(imread(png(tmp_path / "in.png", **chunks)), PICTURE)


def mutated(data, rng, start=0, stop=None):
    changed = bytearray(data)
    for at in rng.integers(start, stop or len(data), rng.integers(1, 5)):
        changed[at] = rng.choice([0, 1, 255, rng.integers(256)])
    return bytes(changed)


def test_our_byte_parsers_survive_fuzzing(tmp_path):
    rng = np.random.default_rng(0)
    gain_map = xmp('xmlns:g="http://ns.adobe.com/hdr-gain-map/1.0/" g:V="1"')

    def upright(data):
        _metadata.make_upright(still := Still(PICTURE, exif=data), rotate=True)
        assert still.pixels.size == PICTURE.size

    def resources(data):
        with suppress(ValueError):
            assert len(_metadata.without_previews(data)) <= len(data) + 1

    parsers = [
        (exif_with_thumbnail(b"small"), upright),
        (exif(6), upright),
        (RESOURCES, resources),
        (gain_map, lambda data: _xmp.without_stale_parts(data, [])),
        (cropped_avif(tmp_path / "a.avif").read_bytes()[:400], _boxes.properties),
        (press_photo(tmp_path / "a.jpg").read_bytes()[:900], _jpeg.Jpeg().without_metadata),
        (
            png(tmp_path / "a.png", PICTURE[:2, :2], gAMA=bytes(4)).read_bytes(),
            _png.Png().without_metadata,
        ),
    ]
    for data, parse in parsers:
        for _ in range(400):
            parse(mutated(data, rng)[: rng.integers(len(data) * 3)])


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_fuzzed_metadata_never_costs_the_picture(tmp_path, recolor, suffix):
    rng, path = np.random.default_rng(0), tmp_path / f"in.{suffix}"
    with warnings.catch_warnings(action="ignore"):
        imwrite(path, PICTURE, like=save(tmp_path / "a.jpg", PICTURE, exif=exif(), xmp=xmp("")))
        data, expected = path.read_bytes(), imread(path)
        starts = [data.index(b"<x:xmpmeta"), data.index(b"Test camera") - 30 * (suffix != "tif")]
        for start in starts * 20:
            path.write_bytes(mutated(data, rng, start, start + 40 - 28 * (suffix == "tif")))
            assert imread(path).size == expected.size
            recolor(path, f"out.{suffix}", strength=0, n_colors=2)


def test_a_grey_model_does_not_turn_colour_grey(tmp_path):
    grey = save(
        tmp_path / "grey.png", PICTURE, "L", icc_profile=imagecodecs.cms_profile("gray", gamma=1.8)
    )
    imwrite(path := tmp_path / "out.png", PICTURE, like=grey)
    assert_array_equal(imread(path), PICTURE)
    assert_array_equal(imread(path, like=grey), PICTURE)


@pytest.mark.parametrize(("dtype", "full"), [("i2", 255), ("u2", 4095), ("f4", 255), ("f4", 1)])
def test_like_converts_within_the_pictures_own_range(tmp_path, reference_file, dtype, full):
    stored = (in_adobe_rgb(PICTURE) * (full / 255)).astype(dtype)
    tifffile.imwrite(
        path := tmp_path / "in.tif", stored, photometric="rgb", iccprofile=adobe_profile()
    )
    assert difference(imread(path, like=reference_file) * (255 / full), PICTURE).mean() < 0.6


@pytest.mark.parametrize(("length", "is_kept"), [(65_000, True), (66_000, False)])
def test_xmp_goes_into_a_jpeg_if_one_segment_holds_it(tmp_path, recolor, length, is_kept):
    packet = xmp(f'tiff:Model="{"m" * length}"')
    result = recolor(save(tmp_path / "in.webp", PICTURE, xmp=packet), "out.jpg")
    assert (b"m" * length in opened(result.output).info.get("xmp", b"")) == is_kept
    assert ("too long for JPEG" in str(result.warnings)) != is_kept


def test_a_tiffs_bare_iptc_becomes_a_jpegs_photoshop_resource(tmp_path, recolor):
    tifffile.imwrite(path := tmp_path / "in.tif", PICTURE, extratags=[(33723, 7, 14, CAPTION, 1)])
    written = opened(recolor(path, "out.jpg").output)
    assert IptcImagePlugin.getiptcinfo(written) == {(2, 120): b"A caption"}


def test_a_box_may_state_its_length_in_64_bits():
    data = struct.pack(">I4sQ", 1, b"mdat", 19) + b"abc" + struct.pack(">I4s", 9, b"free") + b"d"
    assert list(_boxes.boxes(data)) == [(b"mdat", b"abc"), (b"free", b"d")]
