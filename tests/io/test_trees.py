"""Trees of folders, as datasets have, and a folder as one reference."""

import logging
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter

from skregot import RegularizedOTColorTransfer
from skregot._cli import main
from skregot._fit import _config
from skregot.io import imread, normalize_files, transfer_files, write_cube
from tests.formats.files import adobe_profile, in_adobe_rgb, save
from tests.pictures import difference, photo

CAT, DOG, LOOK = (photo(name, 48)[:30] for name in ("chelsea", "coffee", "china"))
TREE = {"0.png": CAT // 2, "cat/0.png": CAT, "dog/0.png": DOG, "dog/young/1.png": DOG // 2}
QUICK = {"n_colors": 30, "recursive": True}


def write(top, pictures):
    for name, picture in pictures.items():
        Path(top, name).parent.mkdir(parents=True, exist_ok=True)
        save(Path(top, name), picture)


def files_in(top):
    return sorted(str(p.relative_to(top)) for p in Path(top).rglob("*") if p.is_file())


@pytest.fixture(autouse=True)
def tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("train", TREE | {".hidden/2.png": CAT})
    write(".", {"look.png": LOOK})
    Path("train/empty").mkdir()


@pytest.mark.parametrize(
    "command", ["transfer train look.png", "normalise train", "apply a.cube train"]
)
@pytest.mark.parametrize("output", ["out", "train/out", "train/dog/deep/out", "."])
def test_a_tree_is_mirrored_and_a_second_run_does_not_read_the_first(command, output):
    write_cube("a.cube", RegularizedOTColorTransfer(LOOK, n_colors=9).fit(CAT).to_lut(2))
    before = set(files_in("."))
    for _ in range(2):
        flags = f"-o {output} --recursive --force --preview train/previews"
        assert main(f"{command} {flags}".split()) == 0
    expected = {str(Path(output, name)) for name in TREE}
    expected |= {str(Path("train/previews", name).with_suffix(".jpg")) for name in TREE}
    assert set(files_in(".")) - before == expected


def test_each_result_is_that_of_its_own_source():
    transfer_files("train", "look.png", "out", **QUICK)
    for name, picture in TREE.items():
        expected = RegularizedOTColorTransfer(LOOK, n_colors=30).fit_transform(picture)
        assert_array_equal(imread(Path("out", name)), expected)


@pytest.mark.parametrize(
    ("sources", "expected"),
    [
        (["train/cat", "train/dog/../dog/"], ["cat/0.png", "dog/0.png", "dog/young/1.png"]),
        (["train/cat/0.png", "train/dog/0.png"], ["cat/0.png", "dog/0.png"]),
        (["train/dog"], ["0.png", "young/1.png"]),
        (["train/cat", "out"], ["train/cat/0.png"]),
    ],
)
def test_several_sources_are_mirrored_from_their_common_folder(sources, expected):
    Path("out").mkdir()
    for _ in range(2):
        transfer_files(iter(sources), "look.png", "out", force=True, **QUICK)
    assert files_in("out") == expected


def test_luts_mirror_the_tree_or_take_its_names():
    transfer_files(
        "train", "look.png", "out", lut="luts", preview="sheets/p.jpg", lut_size=2, **QUICK
    )
    assert files_in("luts") == [name.replace("png", "cube") for name in TREE]
    assert files_in("sheets") == ["p-0.jpg", "p-cat-0.jpg", "p-dog-0.jpg", "p-dog-young-1.jpg"]


def test_links_are_followed_but_never_in_a_circle_or_into_the_output(caplog):
    write("elsewhere", {"birds/3.png": LOOK, "private.png": LOOK})
    write("out", {"old/4.png": LOOK})
    links = {"train/bird": "elsewhere/birds", "train/cat/up": "train", "train/top": "."}
    links |= {"train/again": "train/dog", "train/old": "out/old", "elsewhere/birds/up": "elsewhere"}
    links |= {"elsewhere/birds/back": "train", "train/self": "train/self", "train/gone": "gone"}
    for link, target in links.items():
        Path(link).symlink_to(Path(target).absolute())
    with caplog.at_level(logging.INFO, "skregot"):
        results = normalize_files("train", "out", **QUICK)
    assert [result.error for result in results] == [None] * 5
    assert files_in("out") == sorted([*TREE, "bird/3.png", "old/4.png"])
    assert "links that repeat a folder: again" in caplog.text


def test_the_tree_itself_is_never_overwritten():
    with pytest.raises(ValueError, match="is an input"):
        normalize_files("train", "train", force=True, **QUICK)


def test_masks_and_references_mirror_the_tree():
    white = np.full((*CAT.shape[:2], 1), 255, np.uint8)
    write("train/masks", {"0.png": white, "cat/0.png": 0 * white, "dog/0.png": white})
    write("looks", {"0.png": CAT, "cat/0.png": LOOK, "dog/0.png": DOG, "dog/young/1.png": LOOK})
    *_, young = transfer_files("train", "looks", "out", mask="train/masks", **QUICK)
    assert "has no mask named dog/young/1" in young.error
    for name, expected in {"0.png": CAT, "cat/0.png": CAT, "dog/0.png": DOG}.items():
        assert difference(imread(Path("out", name)), expected).mean() < 2


def test_a_flat_folder_of_references_goes_by_name_alone():
    write("looks", {"0.png": LOOK, "1.png": DOG})
    results = transfer_files("train", "looks", "out", **QUICK)
    assert difference(imread(results[-1].output), DOG).mean() < 2


def test_a_window_takes_folders_in_natural_order():
    write("days", {f"day{day}/frame{frame}.png": CAT for day in (10, 9) for frame in (10, 2)})
    results = normalize_files("days", "out", window=3, recursive=True)
    assert [str(result.source)[8:-4] for result in results] == [
        f"{day}/frame{frame}" for day in (9, 10) for frame in (2, 10)
    ]


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("transfer classes look.png -o out", "--recursive"),
        ("transfer train look.png -o out", "--recursive"),
        ("transfer train/cat train/dog look.png -o out", "--recursive"),
        ("transfer look.png classes -o out.png --pool-reference", "--recursive"),
        ("transfer look.png train -o out.png", "--pool-reference"),
        ("transfer look.png train -o out.png --pool-reference --match pixels", "cannot pair"),
    ],
)
def test_the_first_thing_typed_names_the_flag(line, advice, capsys):
    shutil.copytree("train/cat", "classes/cat")
    main(line.split())
    assert advice in capsys.readouterr().err


def pooled(reference, source="look.png", **more):
    options = {"pool_reference": True, "force": True, "n_colors": 100} | more
    (result,) = transfer_files(source, reference, "out", **options)
    assert result.error is None
    return imread(result.output)


@pytest.mark.parametrize("more", [{}, {"one_map": True}, {"preview": "p.jpg"}, {"match": "range"}])
def test_a_pooled_folder_is_the_list_of_its_pictures(more):
    model = RegularizedOTColorTransfer(
        [*TREE.values()], n_colors=100, match=more.get("match", "palette")
    )
    assert_array_equal(pooled("train", recursive=True, **more), model.fit_transform(LOOK))


def test_a_pool_of_one_file_is_that_file():
    assert_array_equal(pooled("train/cat"), pooled("train/cat/0.png"))


def test_a_pool_may_mix_depths_profiles_and_grey_and_survives_a_broken_file(caplog):
    write(
        "plain", {"a.png": CAT, "b.png": DOG, "c.png": DOG[..., :1].repeat(3, axis=2), "d.png": CAT}
    )
    write("mixed", {"a.png": CAT, "c.png": DOG[..., :1]})
    save(Path("mixed/b.png"), in_adobe_rgb(DOG), icc_profile=adobe_profile())
    tifffile.imwrite("mixed/d.tif", CAT * np.uint16(257))
    Path("mixed/0.png").write_text("broken")
    assert difference(pooled("mixed"), pooled("plain")).mean() < 1.5
    assert "mixed/0.png: It is left out of the reference." in caplog.text
    shutil.rmtree("train")
    Path("train").mkdir()
    Path("train/0.png").write_text("broken")
    with pytest.raises(ValueError, match="no picture with colours"):
        pooled("train")


def test_the_floats_of_a_pool_share_one_range():
    Path("floats").mkdir()
    pictures = [(DOG / 20).astype("f4"), CAT.astype("f4")]
    for index, picture in enumerate(pictures):
        tifffile.imwrite(f"floats/{index}.tif", picture, photometric="rgb")
    assert_array_equal(
        pooled("floats"), RegularizedOTColorTransfer(pictures, n_colors=100).fit_transform(LOOK)
    )


def test_a_pools_masks_go_by_its_own_names():
    white = np.full((*CAT.shape[:2], 1), 255, np.uint8)
    write("masks", {name: white * (name == "dog/0.png") for name in TREE})
    assert_array_equal(
        pooled("train", reference_mask="masks", recursive=True), pooled("train/dog/0.png")
    )


def test_a_large_pool_is_sampled_and_leaves_out_the_output(monkeypatch):
    monkeypatch.setattr(_config, "_MAX_POOLED", 1)
    write("train/out", {f"{k}.png": LOOK for k in range(20)})
    options = {"pool_reference": True, "force": True, **QUICK}
    (result,) = transfer_files("look.png", "train", "train/out", **options)
    singles = (RegularizedOTColorTransfer(own, n_colors=30) for own in TREE.values())
    assert any((model.fit_transform(LOOK) == imread(result.output)).all() for model in singles)


def test_every_frame_of_a_clip_can_be_held_to_a_pool_of_clips():
    Path("clips").mkdir()
    for name, frames in {"clips/a.tif": [DOG] * 3, "clip.tif": [DOG // 2, DOG // 3]}.items():
        tifffile.imwrite(name, np.stack(frames), photometric="rgb")
    transfer_files("clip.tif", "clips", "out", pool_reference=True, each_frame=True)
    assert difference(tifffile.imread("out/clip.tif"), [DOG, DOG]).mean() < 2


JOBS = ["transfer train look.png", "transfer train look.png --one-map", "normalize train"]
CLASSES = np.digitize(gaussian_filter(CAT[..., :1], 2), (100, 130)).astype("u1")
COLORED = np.uint8([(0, 0, 0), (128, 0, 0), (0, 128, 128)])[CLASSES[..., 0]]


@pytest.mark.parametrize("command", JOBS)
def test_label_pictures_are_copied_and_shape_nothing(command):
    assert main(f"{command} -o plain --recursive --n-colors 30".split()) == 0
    labels = {"classes/0.png": CLASSES, "colours/1.png": COLORED, "cat/0_mask.png": 0 * CLASSES}
    write("train", labels)
    assert main(f"{command} -o out --recursive --n-colors 30".split()) == 0
    for name in labels:
        assert Path("out", name).read_bytes() == Path("train", name).read_bytes()
    for name in TREE:
        assert_array_equal(imread(Path("out", name)), imread(Path("plain", name)))


def test_drawings_are_recoloured_if_they_label_nothing():
    write("masks", {"a.png": COLORED + 20, "b.png": COLORED // 2 + 20})
    write("train", {"logo.png": COLORED + 20})
    for folder in "masks", "train":
        for result in transfer_files(folder, "look.png", f"{folder}-out", **QUICK):
            assert difference(imread(result.output), imread(result.source)).mean() > 5


@pytest.mark.parametrize("command", [*JOBS, "apply a.cube train"])
def test_a_stopped_batch_is_resumed(command, capsys):
    write_cube("a.cube", np.array([[1.0], [0.0]]))
    words = f"{command} -o out --recursive --preview previews".split()
    assert main(words) == 0
    whole = {name: Path("out", name).read_bytes() for name in TREE}
    Path("out/cat/0.png").unlink()
    Path("out/0.png").write_bytes(b"retouched since")
    assert main(words) == 1
    assert "--skip-existing" in capsys.readouterr().err
    assert main([*words, "--skip-existing"]) == 0
    assert {name: Path("out", name).read_bytes() for name in TREE} == whole | {
        "0.png": b"retouched since"
    }
    assert main([*words, "--skip-existing", "--force"]) == 1


@pytest.mark.parametrize("sources", ["train", "train/0.png train/cat train/dog"])
def test_an_unreadable_folder_is_named_and_the_rest_go_on(monkeypatch, capsys, sources):
    """Modes do not bind root, so the system's answers are played here."""
    access, iterdir = os.access, Path.iterdir

    def listing(folder):
        if folder.name == "dog":
            raise PermissionError(13, "Permission denied", str(folder))
        return iterdir(folder)

    monkeypatch.setattr(
        os, "access", lambda path, mode: Path(path).name != "dog" and access(path, mode)
    )
    monkeypatch.setattr(Path, "iterdir", listing)
    assert main(f"normalize {sources} -o out --recursive --n-colors 9".split()) == 0
    assert "train/dog: It cannot be read" in capsys.readouterr().err
    assert files_in("out") == ["0.png", "cat/0.png"]
