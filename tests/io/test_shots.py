"""match="content" and "auto" on files, continued clips, and what the command says about them."""

import sys

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from skregot import RegularizedOTColorTransfer
from skregot._cli import main
from skregot.io import _file_frame, imread, normalize_files, transfer_files
from tests.formats.clips import read, write
from tests.formats.files import adobe_profile, in_adobe_rgb, save
from tests.formats.test_cube import by_opencolorio
from tests.pictures import difference, faded, levels, pasted, photo
from tests.shots import halves
from tests.sweeps import sweep

SOURCE, REFERENCE, TRUTH = halves()
HINT = "--match auto will match them more closely"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command among sample files, and return the lines that it prints."""
    monkeypatch.chdir(tmp_path)
    pictures = {"in": SOURCE, "same": TRUTH, "far": REFERENCE, "other": photo("china")}
    for name, picture in (pictures | {"panned": photo("coffee", 300)[:, 40:180]}).items():
        save(tmp_path / f"{name}.png", picture)

    def lines(command):
        assert main([*command.split(), "--n-colors", "30"]) == 0
        return [line for line in capsys.readouterr().err.splitlines() if "Wrote" not in line]

    return lines


def test_files_give_what_arrays_give_and_a_lut(tmp_path, recolor):
    source, reference = save(tmp_path / "in.png", SOURCE), save(tmp_path / "r.png", REFERENCE)
    result = recolor(source, reference=reference, match="auto", lut=tmp_path / "a.cube")
    expected = RegularizedOTColorTransfer(REFERENCE, match="content", n_colors=30).fit_transform(
        SOURCE
    )
    assert_array_equal(imread(result.output), expected)
    assert difference(by_opencolorio(tmp_path / "a.cube", SOURCE), expected).mean() < 0.6
    assert result.warnings == ()

    save(reference, in_adobe_rgb(REFERENCE), icc_profile=adobe_profile())
    assert (
        difference(
            imread(recolor(source, reference=reference, match="content").output), expected
        ).mean()
        < 1
    )


def test_a_tiled_tiff_with_nodata_gives_what_a_masked_array_gives(tmp_path, recolor, monkeypatch):
    monkeypatch.setattr(_file_frame, "_WHOLE_BYTES", 1000)
    deep = 200 * SOURCE.astype(np.uint16)
    deep[:60, :50] = 0
    tifffile.imwrite(tmp_path / "in.tif", deep, tile=(32, 32))
    reference = save(tmp_path / "r.png", REFERENCE)
    result = recolor(tmp_path / "in.tif", "out.tif", reference, match="content", nodata=0)
    model = RegularizedOTColorTransfer(REFERENCE, match="content", n_colors=30)
    expected = model.fit_transform(np.ma.masked_equal(deep, 0)).data
    assert difference(tifffile.imread(result.output), expected).mean() < 257 / 2
    assert not tifffile.imread(result.output)[:60, :50].any()


@pytest.mark.parametrize(
    ("reference", "match"), [("same", "pixels"), ("panned", "overlap"), ("far", "content")]
)
@pytest.mark.parametrize(
    "command", ["transfer {} -o out.png", "transfer {} -o out.png --one-map", "normalize {} -o out"]
)
def test_auto_says_in_one_line_what_it_chose(run, command, reference, match):
    (line,) = run(command.format(f"in.png {reference}.png") + " --match auto")
    assert line.startswith(f"skregot: Matched by {match} (")


def test_a_batch_has_a_line_for_each_choice(run):
    lines = run("transfer in.png far.png other.png same.png -o out --match auto")
    assert [line.split(" (")[0] for line in lines] == [
        "skregot: in.png: Matched by pixels",
        "skregot: far.png and other.png: Matched by content",
    ]


def test_auto_takes_a_pool_as_a_palette(run, tmp_path):
    (tmp_path / "pool").mkdir()
    save(tmp_path / "pool/a.png", REFERENCE)
    assert "by palette" in run("transfer in.png pool -o b.png --match auto --pool-reference")[0]


@pytest.mark.parametrize(
    "command",
    [
        "transfer in.png same.png -o out.png",
        "transfer in.png panned.png -o out.png --one-map",
        "transfer in.png panned.png same.png -o out",
        "normalize in.png panned.png same.png -o out",
    ],
)
def test_a_shared_view_gets_one_hint_without_opencv(run, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "cv2", None)
    (line,) = run(command)
    assert HINT in line
    assert "warning" not in line


@pytest.mark.parametrize(
    "command",
    [
        "transfer in.png other.png -o out.png",
        "transfer in.png same.png -o out.png --match palette",
        "transfer in.png same.png -o out.png --preset look",
        "normalize in.png other.png far.png -o out",
        "normalize in.png same.png -o out --preset scene",
    ],
)
def test_other_commands_get_none(run, command):
    assert run(command) == []


def test_the_hint_changes_no_result_and_is_no_warning(run, tmp_path, caplog):
    tifffile.imwrite("in.tif", SOURCE, rowsperstrip=16)
    run("transfer in.tif same.png -o a.tif")
    run("transfer in.tif same.png -o b.tif --match palette")
    assert_array_equal(imread("a.tif"), imread("b.tif"))
    with caplog.at_level("INFO", "skregot"):
        results = transfer_files("in.png", "same.png", "c.png") + normalize_files(
            ["in.png", "same.png"], "d"
        )
    assert [result.warnings for result in results] == [()] * 3


WIDE = np.hstack([photo("coffee", 240)[:128], photo("china", 240)[:128]])
PAN = np.array([WIDE[:, 12 * k :][:, :128] for k in range(28)])


@pytest.mark.parametrize("match", ["overlap", "auto"])
@pytest.mark.parametrize(("start", "stop"), sweep([(12, 28), (15, 24)]))
def test_a_clip_is_matched_by_the_frames_that_it_shares_with_the_one_before(
    tmp_path, recolor, match, start, stop
):
    write(tmp_path / "first.mp4", PAN[:16])
    write(tmp_path / "next.mp4", faded(PAN[start:stop]))
    result = recolor(tmp_path / "next.mp4", "out.mp4", tmp_path / "first.mp4", match=match)
    assert result.warnings == ()
    frames = read(result.output)[0]
    assert len(frames) == stop - start
    assert difference(frames[15 - start], read(tmp_path / "first.mp4")[0][15]).mean() < 4


def test_a_fixed_camera_that_drifts_is_joined_at_the_end_of_the_clip_before(tmp_path, recolor):
    actor = photo("astronaut", 40)
    frames = np.array([pasted(WIDE[:, :160], actor, 50, 6 * k) for k in range(19)])
    frames = levels(frames / 255 * np.linspace(1, 0.6, 19)[:, None, None, None])
    write(tmp_path / "first.mp4", frames[:10])
    write(tmp_path / "next.mp4", faded(frames[9:]))
    result = recolor(tmp_path / "next.mp4", "out.mp4", tmp_path / "first.mp4", match="auto")
    assert difference(read(result.output)[0][0], frames[9]).mean() < 4


@pytest.mark.parametrize("each_frame", [False, True])
@pytest.mark.parametrize("name", sweep(["r.mp4", "r.png"]))
def test_a_clip_is_matched_by_content_to_a_still_or_a_clip_of_any_length(
    tmp_path, recolor, name, each_frame
):
    save(tmp_path / "r.png", REFERENCE)
    write(tmp_path / "r.mp4", np.array([REFERENCE] * 5))
    write(tmp_path / "in.mp4", np.array([SOURCE] * 3))
    options = {"match": "content", "each_frame": each_frame}
    result = recolor(tmp_path / "in.mp4", "out.mp4", tmp_path / name, **options)
    assert difference(read(result.output)[0], [TRUTH] * 3).mean() < 8
