import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from sklearn.datasets import load_sample_image

from skregot import PRESETS, OTBarycenterNormalizer, RegularizedOTColorTransfer, __version__
from skregot._cli import main
from skregot._cli._arguments import EVERYDAY_FLAGS, METHOD_FLAGS, PRESET_JOBS
from skregot._fit import _config
from skregot._fit._parameters import NormalizerParameters, TransferParameters
from skregot.io import imread
from tests.formats.files import adobe_profile, in_adobe_rgb, save
from tests.pictures import clouds, difference, exposed, spread


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, source, reference):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    save(Path("ref.png"), reference)
    save(Path("in/a.png"), source)
    save(Path("in/b.png"), source // 2)


@pytest.fixture
def run(capsys):
    """Run a command line, check its exit status, and return the lines of its messages."""

    def run(line, status=0):
        assert main([*line.split(), "--n-colors", "30"]) == status
        return capsys.readouterr().err.splitlines()

    return run


def test_demo_prints_the_path_of_a_comparison_and_overwrites_nothing(capsys):
    assert main(["demo"]) == main(["demo"]) == 0
    first, second = map(Path, capsys.readouterr().out.split())
    assert first != second
    assert main(["demo", "-o", str(first)]) == 1
    sheet = imread(first)
    truth = load_sample_image("china.jpg")[:, :600]
    peer, ours = (
        difference(panel, truth).mean() for panel in (sheet[-427:, :600], sheet[-427:, -600:])
    )
    assert ours < 0.8 * peer


def test_help_and_version_import_nothing_heavy():
    for flags in (["--help"], ["transfer", "--help"], ["normalize", "--help"], ["--version"]):
        command = [sys.executable, "-X", "importtime", "-m", "skregot", *flags]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert not any(name in done.stderr for name in ("sklearn", "numba", "numpy"))
    assert done.stdout == f"skregot {__version__}\n"


@pytest.mark.slow
@pytest.mark.parametrize("command", ["transfer in ref.png", "normalize in"])
def test_the_commands_never_import_scikit_learn(command):
    words = [sys.executable, "-X", "importtime", "-m", "skregot", *command.split(), "-o", "out"]
    assert "sklearn" not in subprocess.run(words, capture_output=True, text=True, check=True).stderr


@pytest.mark.parametrize(
    ("flags", "parameters"),
    [
        ("", {}),
        ("--regrain 1 --lightness 0.5", {"regrain": 1, "lightness": 0.5}),
        ("--background black 120,80,60", {"background": ["black", (120, 80, 60)]}),
        ("--background 120 80 60", {"background": (120, 80, 60)}),
        ("--preset partial", {"kappa": 1.3, "lam": 3e-3}),
        ("--lam 0.01 --preset scene", {"kappa": 1, "lam": 0.01}),
        ("--align false", {"align": False}),
        ("--align --mass uniform", {"align": True, "mass": "uniform"}),
        ("--kappa 1.5 --lam 0 --strength 0.5", {"kappa": 1.5, "lam": 0, "strength": 0.5}),
        ("--kappa 0.1,2,0.1,2 --lam 1e-3 1e-3", {"kappa": (0.1, 2, 0.1, 2), "lam": (1e-3, 1e-3)}),
        (
            "--p 1 --q 1 --solver lp --mass uniform",
            {"p": 1, "q": 1, "solver": "lp", "mass": "uniform"},
        ),
        ("--interpolation nearest --n-neighbors 2", {"interpolation": "nearest", "n_neighbors": 2}),
    ],
)
def test_transfer_agrees_with_the_estimator(run, source, reference, flags, parameters):
    run(f"transfer in/a.png ref.png -o out.png {flags}")
    model = RegularizedOTColorTransfer(reference, n_colors=30, **parameters)
    assert_array_equal(imread("out.png"), model.fit_transform(source))


def test_every_parameter_has_a_flag_and_every_preset_a_job():
    declared = TransferParameters.defaults() | NormalizerParameters.defaults()
    in_python_or_for_files = {"quantizer", "n_jobs"}
    assert declared.keys() - in_python_or_for_files == EVERYDAY_FLAGS.keys() | METHOD_FLAGS.keys()
    assert PRESET_JOBS.keys() == PRESETS.keys()


def test_flags_that_can_have_no_effect_are_named_in_one_line(run):
    (line, of_two_frames, _) = run("normalize in -o out --window 3 --kappa 2")
    assert "nothing was changed" in of_two_frames
    assert "warning: kappa and n_colors have no effect with a window" in line
    (line,) = run("transfer in/a.png ref.png -o x.png --lut-size 9")
    assert "lut_size has no effect" in line


def test_a_folder_skips_other_files_and_goes_on_past_broken_ones(run):
    Path("in/notes.txt").write_text("BM is how this text starts")
    Path("in/._a.png").write_bytes(b"\0\5\26\7")
    Path("in/a broken\none.jpg").write_bytes(b"\xff\xd8\xff\xe0 and no more")
    for command in ("transfer in ref.png", "normalize in"):
        lines = run(f"{command} -o out --force --jobs 2", status=1)
        assert sorted(path.name for path in Path("out").iterdir()) == ["a.png", "b.png"]
        (error,) = (line for line in lines if "error" in line)
        assert "a broken\\none.jpg" in error
        assert "Wrote 2 of 3" in lines[-1]


def test_jobs_do_not_change_the_result_and_the_reference_is_read_once(run, monkeypatch):
    run("transfer in ref.png -o one --jobs 1")
    calls, find_palette = [], _config.find_palette
    monkeypatch.setattr(_config, "find_palette", lambda *a: calls.append(a) or find_palette(*a))
    run("transfer in/a.png in/b.png ref.png -o two --jobs 2")
    assert len(calls) == 3
    assert Path("one/b.png").read_bytes() == Path("two/b.png").read_bytes()


def test_one_map_treats_a_colour_alike_in_every_frame(run, source):
    save(Path("in/b.png"), np.vstack([source[:10], source[10:] // 2]))
    run("transfer in ref.png -o out --one-map --lut shot.cube")
    assert_array_equal(imread("out/a.png")[:10], imread("out/b.png")[:10])
    assert [path.name for path in Path().glob("*.cube")] == ["shot.cube"]


def test_masks_select_and_blend(run, source, reference):
    mask = np.zeros((*source.shape[:2], 1), np.uint8)
    mask[:40], mask[40] = 255, 64
    save(Path("mask.png"), mask)
    save(Path("sky.png"), (np.indices((*reference.shape[:2], 1))[0] < 20).astype(np.uint8))
    run("transfer in/a.png ref.png -o out.png --mask mask.png --reference-mask sky.png")
    full = (
        RegularizedOTColorTransfer(reference[:20], n_colors=30).fit(source[:40]).transform(source)
    )
    assert (
        difference(imread("out.png"), source + mask / 255 * (full - source.astype(float))).max()
        <= 0.5
    )


def test_quality_is_high_by_default_and_a_preview_shows_three_pictures(run, source):
    run("transfer in/a.png ref.png --align false -o exact.png --preview sheet.png")
    run("transfer in/a.png ref.png --align false -o high.jpg")
    run("transfer in/a.png ref.png --align false -o low.jpg --quality 20")
    exact, sheet = imread("exact.png"), imread("sheet.png")
    assert (
        difference(imread("high.jpg"), exact).mean()
        < 2
        < difference(imread("low.jpg"), exact).mean()
    )
    assert_array_equal(sheet[:, :128], source)
    assert_array_equal(sheet[:, -128:], exact)


def test_normalize_agrees_with_the_estimator(run, source):
    run("normalize in -o out --weights 3,1")
    model = OTBarycenterNormalizer(weights=(3, 1), n_colors=30)
    assert_array_equal(imread("out/b.png"), model.fit_transform([source, source // 2])[1])


def test_flicker_is_deflickered_and_identical_frames_stay_identical(source):
    Path("shot").mkdir()
    frames = [exposed(source, gain, 1) for gain in (1, 0.7, 0.9, 0.7, 0.8, 0.95)]
    for index, frame in enumerate(frames):
        save(Path(f"shot/{index}.png"), frame)
    assert main(["normalize", "shot", "-o", "out"]) == 0
    assert spread([imread(path) for path in Path("out").iterdir()]) < 0.06 * spread(frames)
    assert Path("out/1.png").read_bytes() == Path("out/3.png").read_bytes()


def test_normalize_matches_profiles_by_their_look(source):
    save(Path("in/b.png"), in_adobe_rgb(source), icc_profile=adobe_profile())
    assert main(["normalize", "in", "-o", "out"]) == 0
    assert difference(imread("out/b.png", like="in/a.png"), source).mean() < 1


def test_normalize_names_a_file_whose_channels_do_not_match(run):
    tifffile.imwrite(
        "in/c.tif", clouds(0, (9, 9, 6)), photometric="minisblack", planarconfig="contig"
    )
    assert "c.tif has 6 colour channels" in run("normalize in -o out", status=1)[0]


def test_a_progress_bar_shows_on_terminals_only(run, monkeypatch):
    assert not any("Recolouring" in line for line in run("normalize in -o quiet"))
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    run("normalize in -o shown")
    assert "Recolouring" in terminal.getvalue()


def test_stopping_short_is_one_warning_line(run):
    (line,) = run("transfer in/a.png ref.png -o out.png --max-iter 1")
    assert "warning" in line
    assert "gap of" in line


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("transfer in/a.png ref.png -o in/a.png --force", "is an input"),
        ("transfer in/a.png ref.png -o ref.png --force", "is an input"),
        ("transfer in/a.png ref.png -o link.png --force", "is an input"),
        ("transfer in/a.png ref.png -o x.png --preview ref.png --force", "is an input"),
        ("transfer in ref.png -o in/../in --force", "is an input"),
        ("normalize in -o in --force", "is an input"),
        ("transfer in/a.png ref.png -o in/b.png", "--force"),
        ("transfer in other ref.png -o out", "would both be written"),
        ("transfer in/a.png ref.png -o x.png --preview x.png", "would both be written"),
        ("transfer in ref.png -o out.png", "need a folder"),
        ("transfer in/a.png ref.png -o out.xyz", "names no picture format"),
        ("transfer in/a.png ref.png -o x.png --lut look.3dl", ".cube"),
        ("transfer missing.png ref.png -o out.png", "missing.png: There is no such"),
        ("transfer ref.png in -o out.png", "has no reference named ref"),
        ("transfer empty ref.png -o out", "no pictures in empty"),
        ("transfer in/a.png ref.png -o out.png --kappa 0.5", "Ky >= 1"),
        ("transfer in/a.png ref.png -o out.png --lam -1", "not negative"),
        ("transfer in/a.png ref.png -o out.png --quality 101", "from 1 to 100"),
        ("transfer in/a.png ref.png -o out.png --max-pixels 1e3", "--max-pixels"),
        ("transfer in/a.png ref.png -o out.png --mask other/a.png", "Resize the mask"),
        ("normalize in -o out --weights 1", "each of the 2 pictures"),
    ],
)
def test_a_user_error_is_one_line_and_touches_nothing(run, source, line, message):
    for name in ("other", "empty"):
        Path(name).mkdir()
    save(Path("other/a.png"), source[:9])
    Path("link.png").symlink_to("in/a.png")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    before = contents()
    (error,) = run(line, status=1)
    assert message in error
    assert contents() == before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_during_parallel_writes_ends_the_command_and_leaves_no_drafts(name):
    script = f"""
import os, signal, time
from skregot._cli import run_and_exit
from skregot._formats._png import Png

def write(self, file, photo, quality):
    time.sleep(0.5)
    os.kill(os.getpid(), signal.{name}) if photo.pixels.any() else None
    time.sleep(600)

Png.write = write
run_and_exit()
"""
    words = ["transfer", "in", "ref.png", "-o", "out", "--jobs", "2"]
    save(Path("in/b.png"), np.zeros((9, 9, 3), "u1"))  # so that one signal is sent
    command = [sys.executable, "-c", script, *words, "--background", "black", "--quality", "90"]
    assert subprocess.run(command, timeout=120).returncode == -getattr(signal, name)
    assert not [*Path("out").iterdir()]


@pytest.mark.slow
def test_numbas_switch_for_debugging_is_named():
    command = [sys.executable, "-m", "skregot", "transfer", "in/a.png", "ref.png", "-o", "out.png"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, "NUMBA_DISABLE_JIT" in line) == (1, True)


@pytest.mark.parametrize(("n_cores", "n_jobs"), [(3, 3), (64, 4)])
def test_jobs_are_the_cores_up_to_four(run, monkeypatch, n_cores, n_jobs):
    calls = []
    monkeypatch.setattr("os.cpu_count", lambda: n_cores)
    monkeypatch.setattr("skregot.io.transfer_files", lambda **given: calls.append(given) or [])
    run("transfer in ref.png -o out")
    assert calls[0]["n_jobs"] == n_jobs


def test_normalise_is_a_spelling_of_normalize(run):
    run("normalise in -o british")
    run("normalize in -o american")
    assert_array_equal(imread("british/b.png"), imread("american/b.png"))
