"""What phones and cameras put in a still, beyond EXIF: it is kept, or named in a warning."""

import re
from io import BytesIO

import av
import imagecodecs
import numpy as np
import pillow_heif
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from skregot.io import imread, imwrite
from tests.formats.clips import write
from tests.formats.files import adobe_profile, exif, save
from tests.formats.test_metadata import PICTURE, xmp
from tests.pictures import difference, with_alpha
from tests.sweeps import sweep

FACES = """<x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description
 xmlns:mwg-rs="http://www.metadataworkinggroup.com/schemas/regions/"
 xmlns:stDim="http://ns.adobe.com/xap/1.0/sType/Dimensions#"
 xmlns:stArea="http://ns.adobe.com/xmp/sType/Area#"
 xmlns:MPReg="http://ns.microsoft.com/photo/1.2/t/Region#"><mwg-rs:Regions rdf:parseType="Resource">
<mwg-rs:AppliedToDimensions stDim:w="{}" stDim:h="{}"/><mwg-rs:RegionList><rdf:Bag>
<rdf:li><mwg-rs:Area stArea:x="0.2" stArea:y="0.35" stArea:w="0.2" stArea:h="0.3"/></rdf:li>
<rdf:li><mwg-rs:Area rdf:parseType="Resource"><stArea:x>0.2</stArea:x><stArea:y>0.35</stArea:y>
<stArea:w>0.2</stArea:w><stArea:h>0.3</stArea:h></mwg-rs:Area></rdf:li>
</rdf:Bag></mwg-rs:RegionList></mwg-rs:Regions><rdf:li MPReg:Rectangle="0.1, 0.2, 0.2, 0.3"/>
</rdf:Description></rdf:RDF></x:xmpmeta>"""
TURNS = [
    ("jpg", 6),
    ("heic", 8),
    *(("jpg", k) for k in (1, 2, 3, 4, 5, 7, 8)),
    ("avif", 7),
    ("webp", 5),
]


@pytest.mark.parametrize(("suffix", "orientation"), sweep(TURNS, 2))
def test_face_regions_follow_the_picture(tmp_path, suffix, orientation):
    face = np.zeros((60, 100, 3), np.uint8)
    face[12:30, 10:30] = 255
    path = save(
        tmp_path / f"in.{suffix}", face, exif=exif(orientation), xmp=FACES.format(100, 60).encode()
    )
    imwrite(out := tmp_path / "out.jpg", upright := imread(path), like=path)
    (height, width), text = upright.shape[:2], Image.open(out).info["xmp"].decode()
    rows, columns = np.nonzero(upright[..., 1] > 128)
    low = np.array([columns.min() / width, rows.min() / height])
    size = np.array([columns.max() + 1, rows.max() + 1]) / (width, height) - low
    areas = np.array(re.findall(r'stArea:[xywh][=">]+([\d.]+)', text), float)
    assert_allclose(areas, [*(low + size / 2), *size] * 2, atol=1e-5)
    rectangle = re.search(r'Rectangle="(.*?)"', text)[1].split(",")
    assert_allclose(np.array(rectangle, float), [*low, *size], atol=1e-5)
    assert f'stDim:w="{width}" stDim:h="{height}"' in text


def test_regions_that_are_upright_already_stay(tmp_path, recolor):
    packet = FACES.format(*PICTURE.shape[:2]).encode()
    output = recolor(save(tmp_path / "in.jpg", PICTURE, exif=exif(6), xmp=packet), "out.jpg").output
    assert b'stArea:x="0.2" stArea:y="0.35"' in output.read_bytes()


STRIPES = np.zeros((32, 48, 3), np.uint16)
STRIPES[::2, :, 0] = STRIPES[1::2, :, 2] = 50_000


@pytest.mark.parametrize("chroma", sweep([422, 444, 420]))
def test_a_heic_keeps_its_sampling_and_depth(tmp_path, recolor, chroma):
    pillow_heif.encode("RGB;16", (48, 32), STRIPES.tobytes(), tmp_path / "in.heic", chroma=chroma)
    info = pillow_heif.open_heif(recolor(tmp_path / "in.heic", "out.heic", strength=0).output).info
    assert (info["chroma"], info["bit_depth"]) == (chroma, 10)


@pytest.mark.parametrize(("chroma", "bits"), sweep([(422, 10), (420, 10), (444, 12), (422, 8)]))
def test_an_avif_keeps_its_sampling_and_depth(tmp_path, recolor, chroma, bits):
    levels = (STRIPES >> (16 - bits)).astype("u1" if bits == 8 else "u2")
    data = imagecodecs.avif_encode(levels, 90, bitspersample=bits, pixelformat=f"yuv{chroma}")
    (path := tmp_path / "in.avif").write_bytes(data)
    result = recolor(path, "out.avif", strength=0)
    with av.open(BytesIO(data)) as old, av.open(str(result.output)) as new:
        assert new.streams.video[0].format.name == old.streams.video[0].format.name
    assert not result.warnings


@pytest.mark.parametrize("picture", [PICTURE, with_alpha(PICTURE, 200)], ids=["RGB", "RGBA"])
def test_a_deep_avif_keeps_its_metadata_too(tmp_path, picture):
    tags = {"exif": exif(1), "xmp": xmp(""), "icc_profile": adobe_profile()}
    deep, out = picture * np.uint16(257), tmp_path / "out.avif"
    with pytest.warns(UserWarning, match="AVIF holds 12 bits"):
        imwrite(out, deep, like=(like := save(tmp_path / "like.jpg", PICTURE, **tags)))
    with Image.open(out) as written, Image.open(like) as model:
        assert dict(written.getexif()) == dict(model.getexif())
        assert (written.info["xmp"], written.info["icc_profile"]) == (xmp(""), adobe_profile())
    assert imread(out).dtype == np.uint16
    assert difference(imread(out), deep).mean() < 2 * 257


def test_a_heics_other_pictures_take_the_primary_ones_map(tmp_path, recolor):
    pair = pillow_heif.from_pillow(Image.fromarray(PICTURE[::-1] // 2))
    pair.add_from_pillow(Image.fromarray(PICTURE // 2))
    pair.save(path := tmp_path / "in.heic", primary_index=1, quality=95)
    reference = save(tmp_path / "bright.png", PICTURE)
    result = recolor(path, "out.heic", reference)
    written = pillow_heif.open_heif(result.output)
    assert (written.primary_index, result.warnings) == (1, ())
    assert difference(list(written), [PICTURE[::-1], PICTURE]).mean() < 6
    assert ["other pictures" in note for note in recolor(path).warnings] == [True]
    assert difference(imread(path, frame=0), PICTURE[::-1] // 2).mean() < 4


def test_a_heic_of_tiles_that_is_cut_short_is_refused(tmp_path):
    picture = Image.fromarray(PICTURE).resize((256, 256))
    pillow_heif.from_pillow(picture).save(path := tmp_path / "a.heic", tile_size=64)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(ValueError, match="cut short"):
        imread(path)


def test_a_heics_motion_clip_is_named(tmp_path, recolor):
    path, clip = save(tmp_path / "in.heic", PICTURE), write(tmp_path / "a.mp4").read_bytes()
    path.write_bytes(path.read_bytes() + (len(clip) + 8).to_bytes(4) + b"mpvd" + clip)
    assert recolor(path).warnings == ("Its motion photo's clip was left out.",)


def test_a_transparent_gif_keeps_255_colours(tmp_path, recolor):
    colors = np.random.default_rng(0).integers(256, size=768, dtype=np.uint8).tobytes()
    frames = [
        Image.fromarray(np.roll(np.arange(256, dtype="u1"), k).reshape(16, 16)) for k in (0, 1)
    ]
    for frame in frames:
        frame.putpalette(colors)
    options = {"save_all": True, "append_images": frames[1:], "transparency": 255, "disposal": 2}
    frames[0].save(path := tmp_path / "in.gif", **options)
    result = recolor(path, "out.gif", strength=0)
    for frame in 0, 1:
        old, new = (imread(own, frame=frame) for own in (path, result.output))
        assert_array_equal(new * (new[..., 3:] > 0), old * (old[..., 3:] > 0))


@pytest.mark.parametrize("preamble", [b"", b"II*\0T\x18\x08\0"])
def test_dicom_is_named_whatever_its_preamble(tmp_path, preamble):
    (path := tmp_path / "scan.dcm").write_bytes(preamble.ljust(128, b"\0") + b"DICM" + bytes(500))
    with pytest.raises(ValueError, match="DICOM file, which is not read"):
        imread(path)
