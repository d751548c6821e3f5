import struct
import sys
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import ExifTags, Image, ImageOps

from skregot import RegularizedOTColorTransfer
from skregot.io import imread, imwrite
from tests.formats.files import adobe_profile, exif, in_adobe_rgb, opened, save
from tests.pictures import clouds, difference, levels, with_alpha

DEEP = levels(clouds(0), np.uint16)
WITH_METADATA = ["jpg", "png", "tif", "webp", "avif", "heic"]


def expected(picture, reference):
    return RegularizedOTColorTransfer(reference, n_colors=30).fit_transform(picture)


@pytest.mark.parametrize(
    ("name", "mode", "options", "plain"),
    [
        ("progressive.jpg", None, {"progressive": True}, "RGB"),
        ("cmyk.jpg", "CMYK", {}, "RGB"),
        ("grey.jpg", "L", {}, "L"),
        ("palette.png", "P", {}, "RGB"),
        ("palette with a clear colour.png", "P", {"transparency": 0}, "RGBA"),
        ("bilevel.png", "1", {}, "L"),
        ("lzw.tif", None, {"compression": "tiff_lzw"}, "RGB"),
        ("jpeg.tif", None, {"compression": "jpeg"}, "RGB"),
        ("palette.tif", "P", {}, "RGB"),
        ("cmyk.tif", "CMYK", {}, "RGB"),
        ("lossy.webp", None, {}, "RGB"),
        ("plain.bmp", None, {}, "RGB"),
        ("plain.gif", None, {}, "RGB"),
        ("plain.avif", None, {}, "RGB"),
        ("plain.heic", None, {}, "RGB"),
        ("été à Nîmes.JPG", None, {}, "RGB"),
        ("really a png.jpg", None, {"format": "PNG"}, "RGB"),
    ],
)
def test_each_kind_of_file_gives_the_result_of_a_clean_copy(
    tmp_path, recolor, source, reference, name, mode, options, plain
):
    path = save(tmp_path / name, source, mode, **options)
    clean = np.atleast_3d(opened(path).convert(plain))
    assert_array_equal(np.atleast_3d(opened(recolor(path).output)), expected(clean, reference))


@pytest.mark.parametrize("suffix", ["png", "tif", "webp", "avif", "heic"])
@pytest.mark.parametrize("mode", ["RGBA", "LA"])
def test_alpha_survives(tmp_path, recolor, source, suffix, mode):
    alpha = np.linspace(0, 255, source.shape[1]).astype(np.uint8)
    path = save(tmp_path / "in.png", with_alpha(source, alpha), mode)
    result = recolor(path, f"out.{suffix}")
    assert not result.warnings
    loss = difference(imread(result.output)[..., -1], imread(path)[..., -1])
    assert loss.max() <= (3 if suffix in ("avif", "heic") else 0)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_sixteen_bit_png_keeps_every_bit(tmp_path, recolor, channels):
    picture = levels(clouds(0, (20, 30, channels)), np.uint16)
    (path := tmp_path / "in.png").write_bytes(imagecodecs.png_encode(picture.squeeze()))
    written = imagecodecs.png_decode(recolor(path, strength=0).output.read_bytes())
    assert_array_equal(written, picture.squeeze())


@pytest.mark.parametrize(
    ("picture", "options"),
    [
        (DEEP, {}),
        (DEEP, {"byteorder": ">", "compression": "lzw", "predictor": True}),
        (DEEP, {"planarconfig": "separate", "compression": "zlib"}),
        (DEEP, {"tile": (16, 16), "bigtiff": True}),
        (clouds(0).astype(np.float32), {"compression": "zstd"}),
        (clouds(0, high=5).astype(np.float16), {}),
        (levels(clouds(0)), {"planarconfig": "separate", "compression": "packbits"}),
    ],
)
def test_tiff_keeps_its_dtype(tmp_path, recolor, reference, picture, options):
    stored = np.moveaxis(picture, 2, 0) if "planarconfig" in options else picture
    tifffile.imwrite(path := tmp_path / "in.tif", stored, photometric="rgb", **options)
    written = tifffile.imread(recolor(path, "out.tif").output)
    assert written.dtype == picture.dtype
    assert_array_equal(written, expected(picture, reference))


def test_ten_bit_phone_formats_stay_deep(tmp_path, recolor):
    heic, avif = tmp_path / "in.heic", tmp_path / "in.avif"
    pillow_heif.encode("RGB;16", DEEP.shape[1::-1], DEEP.tobytes(), heic, quality=-1, chroma=444)
    avif.write_bytes(imagecodecs.avif_encode(DEEP >> 6, 100, bitspersample=10))
    for path in (heic, avif):
        assert difference(imread(path), DEEP).mean() < 80
        result = recolor(path, f"out{path.suffix}", strength=0)
        assert (imread(result.output).dtype, result.warnings) == (np.uint16, ())
        assert difference(imread(result.output), DEEP).mean() < 3 * 257


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_as_shown(tmp_path, source, suffix, orientation):
    path = save(tmp_path / f"in.{suffix}", source, exif=exif(orientation))
    assert_array_equal(imread(path), ImageOps.exif_transpose(opened(path)))


@pytest.mark.parametrize("first", WITH_METADATA)
@pytest.mark.parametrize("second", WITH_METADATA)
def test_exif_and_profile_survive(tmp_path, recolor, first, second):
    picture, icc = levels(clouds(0)), adobe_profile()
    image = Image.fromarray(picture)
    image.info = {"exif": exif(6), "icc_profile": icc}
    path = tmp_path / f"in.{first}"
    if first == "heic":
        pillow_heif.encode("RGB", image.size, image.tobytes(), path, **image.info)
    else:
        image.save(path, **image.info)
    result = recolor(path, f"out.{second}", strength=0)
    written = opened(result.output)
    assert (result.warnings, written.info["icc_profile"]) == ((), icc)
    assert written.getexif()[ExifTags.Base.Model] == "Test camera"
    assert written.getexif().get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ISOSpeedRatings] == 400
    assert difference(ImageOps.exif_transpose(written), np.rot90(picture, -1)).mean() < 10


def test_a_sixteen_bit_png_keeps_its_metadata(tmp_path):
    icc = adobe_profile()
    model = save(
        tmp_path / "in.jpg", levels(clouds(0)), exif=exif(), icc_profile=icc, dpi=(300, 300)
    )
    imwrite(path := tmp_path / "out.png", DEEP, like=model)
    written = opened(path)
    assert_array_equal(imread(path), DEEP)
    assert (written.info["icc_profile"], round(written.info["dpi"][0])) == (icc, 300)
    assert written.getexif()[ExifTags.Base.Model] == "Test camera"


@pytest.mark.parametrize(
    ("suffix", "lost"),
    [("jpg", ["depth", "alpha"]), ("bmp", ["depth", "profile", "EXIF", "alpha"])],
)
def test_what_a_format_cannot_hold_is_reported(tmp_path, recolor, suffix, lost):
    model = save(
        tmp_path / "model.jpg", levels(clouds(0)), exif=exif(), icc_profile=adobe_profile()
    )
    imwrite(path := tmp_path / "in.tif", with_alpha(DEEP, 30000), like=model)
    notes = recolor(path, f"out.{suffix}").warnings
    assert all(word in note for word, note in zip(lost, notes, strict=True))
    with pytest.warns(UserWarning, match="depth was lost"):
        imwrite(tmp_path / f"direct.{suffix}", DEEP)


def test_a_reference_is_matched_by_its_look(tmp_path, recolor, source):
    vivid = levels(clouds(1) * [1, 0.5, 0.3])
    tagged = save(tmp_path / "tagged.png", in_adobe_rgb(vivid), icc_profile=adobe_profile())
    path, target = save(tmp_path / "in.png", source), expected(source, vivid)
    assert difference(imread(recolor(path, reference=tagged).output), target).mean() < 1.5
    assert difference(expected(source, in_adobe_rgb(vivid)), target).mean() > 4
    assert difference(imread(tagged, like=path), vivid).mean() < 0.6


def test_a_source_keeps_its_profile_and_takes_the_references_look(tmp_path, recolor, source):
    vivid = save(tmp_path / "vivid.png", levels(clouds(1) * [1, 0.5, 0.3]))
    path = save(tmp_path / "in.png", in_adobe_rgb(source), icc_profile=adobe_profile())
    result = imread(recolor(path, reference=vivid, kappa=1).output)
    assert difference(result.mean((0, 1)), in_adobe_rgb(imread(vivid)).mean((0, 1))).max() < 1


def test_without_the_extra_heic_says_what_to_install(tmp_path, source, monkeypatch):
    path = save(tmp_path / "phone.heic", source)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(ImportError, match=r"phone.heic.*pip install '\.\[formats\]'"):
        imread(path)


@pytest.mark.parametrize("suffix", ["gif", "png", "tif", "webp", "avif"])
def test_several_frames_are_never_cut_to_one(tmp_path, suffix):
    dark, light = (np.full((16, 16, 3), level, np.uint8) for level in (20, 220))
    path = save(
        tmp_path / f"in.{suffix}", dark, save_all=True, append_images=[Image.fromarray(light)]
    )
    with pytest.raises(ValueError, match="holds 2 frames"):
        imread(path)
    assert difference(imread(path, frame=1)[..., :3], light).max() < 3


@pytest.mark.parametrize("suffix", [*WITH_METADATA, "bmp", "gif"])
def test_a_file_cut_short_is_named(tmp_path, source, suffix):
    path = save(tmp_path / f"cut.{suffix}", source)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=f"cut.{suffix}: It .* cut short"):
        imread(path)


def test_the_pixel_limit_is_read_from_the_header(tmp_path, source):
    path = save(tmp_path / "in.png", source)
    with pytest.raises(ValueError, match=r"limit of 1,000\. Raise"):
        imread(path, max_pixels=1000)
    data = bytearray(path.read_bytes())
    data[16:24] = struct.pack(">II", 50_000, 50_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    path.write_bytes(data)
    with pytest.raises(ValueError, match="50000 x 50000 pixels"):
        imread(path)


@pytest.mark.filterwarnings("error::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "bmp"])
def test_pillows_own_low_limit_does_not_apply(tmp_path, source, monkeypatch, suffix):
    path = save(tmp_path / f"in.{suffix}", source, "P" if suffix == "tif" else None)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert imread(path).shape == source.shape
    assert Image.MAX_IMAGE_PIXELS == 100


def test_a_failed_write_leaves_the_old_file(tmp_path, source):
    path = save(tmp_path / "out.webp", source)
    before = path.read_bytes()
    with pytest.raises((ValueError, OSError)):
        imwrite(path, np.zeros((1, 17_000, 3), np.uint8))  # wider than WebP allows
    assert ([*tmp_path.iterdir()], path.read_bytes()) == ([path], before)
