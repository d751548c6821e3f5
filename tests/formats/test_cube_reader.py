"""Other programs' .cube files, against OpenColorIO, and broken ones."""

import re

import numpy as np
import PyOpenColorIO as ocio
import pytest
from numpy.testing import assert_allclose

from skregot._formats import _cube
from skregot._formats._cube import read_cube

COLORS = np.random.default_rng(0).uniform(-0.5, 2, (2000, 3))
HEADERS = {
    "cube": "LUT_3D_SIZE 5",
    "smallest cube": "LUT_3D_SIZE 2",
    "curves": "LUT_1D_SIZE 17",
    "cube's domain": "LUT_3D_SIZE 4\nDOMAIN_MIN -0.1 0 0.2\nDOMAIN_MAX 1 1.5 0.8",
    "curves' domain": "DOMAIN_MIN -0.1 0 0.2\nDOMAIN_MAX 1 1.5 0.8\nLUT_1D_SIZE 9",
    "Resolve's cube": "LUT_3D_SIZE 3\nLUT_3D_INPUT_RANGE -0.2 1.3",
    "Resolve's curves": "LUT_1D_SIZE 6\nLUT_1D_INPUT_RANGE 0.1 1.6",
    "shaper": "LUT_1D_SIZE 8\nLUT_1D_INPUT_RANGE 0 2\nLUT_3D_SIZE 4\nLUT_3D_INPUT_RANGE 0.1 0.9",
}


def text_of(header, seed=0):
    """A table of noise, in which any other interpolation or order would show."""
    sizes = dict(re.findall(r"LUT_(.)D_SIZE (\d+)", header))
    count = int(sizes.get("1", 0)) + int(sizes.get("3", 0)) ** 3
    rows = np.random.default_rng(seed).uniform(-0.1, 1.2, (count, 3))
    return header + "\n" + "".join(f"{r:.6f} {g:.6f} {b:.6f}\n" for r, g, b in rows)


def by_opencolorio(path, colors):
    ocio.ClearAllCaches()
    transform = ocio.FileTransform(str(path), interpolation=ocio.INTERP_BEST)
    processor = ocio.Config.CreateRaw().getProcessor(transform)
    result = np.array(colors, np.float32, order="C")
    processor.getOptimizedCPUProcessor(ocio.OPTIMIZATION_NONE).applyRGB(result)
    return result


@pytest.fixture
def path(tmp_path):
    return tmp_path / "look.cube"


@pytest.mark.parametrize("kind", HEADERS)
def test_results_are_opencolorios_inside_the_domain_and_beyond(path, kind):
    path.write_text(text_of(HEADERS[kind]))
    assert_allclose(read_cube(path).results(COLORS), by_opencolorio(path, COLORS), atol=2e-5)


@pytest.mark.parametrize("dialect", ["iridas_cube", "resolve_cube"])
def test_a_file_that_opencolorio_baked(path, dialect):
    config = ocio.Config.CreateRaw()
    grade = ocio.CDLTransform(slope=(1.1, 0.9, 0.8), power=(0.8, 1, 1.2), sat=1.3)
    config.addColorSpace(ocio.ColorSpace(name="plain"))
    config.addColorSpace(ocio.ColorSpace(name="graded", fromReference=grade))
    path.write_text(ocio.Baker(config, dialect, "plain", "graded", cubeSize=9).bake())
    assert_allclose(read_cube(path).results(COLORS), by_opencolorio(path, COLORS), atol=2e-5)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("\ufeff" + text).encode("utf-16-be"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", "\r\r\n").encode(),
        lambda text: text.replace(" ", "\t ").replace("\n", " \n\n  ").rstrip().encode(),
        lambda text: text.replace("\n", " # é\n#LUT_1D_SIZE 2\n").encode("cp1252"),
        lambda text: f'TITLE "Été #2, LUT_3D_SIZE 9"\n{text.lower()}'.encode("cp1252"),
        lambda text: re.sub(r"\b0\.(\d{6})", r"\1E-6", text).encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(path, saved):
    path.write_text(text := text_of(HEADERS["cube's domain"]))
    expected = read_cube(path).results(COLORS)
    path.write_bytes(saved(text))
    assert_allclose(read_cube(path).results(COLORS), expected, atol=1e-7)


@pytest.mark.parametrize("size", ["LUT_1D_SIZE 2", "LUT_3D_SIZE 2"])
def test_video_range_puts_black_at_64_and_white_at_940(path, size):
    corners = np.indices((2, 2, 2)).reshape(3, -1).T[:, ::-1]
    rows = "".join(f"{r} {g} {b}\n" for r, g, b in corners[:: 7 if "1D" in size else 1])
    ends, video = np.array([[0.0] * 3, [1.0] * 3]), np.array([[64] * 3, [940] * 3]) / 1023
    path.write_text(f"LUT_IN_VIDEO_RANGE\n{size}\n{rows}")
    assert_allclose(read_cube(path).results(ends), video, atol=1e-6)
    path.write_text(f"LUT_OUT_VIDEO_RANGE\n{size}\n{rows}")
    assert_allclose(read_cube(path).results(video), ends, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "line", "said"),
    [
        ("", 1, "no LUT_1D_SIZE"),
        ("# a\n0 0 0\n", 2, "before LUT_1D_SIZE"),
        ("# a\nLUT_3D_SIZE 100000\n", 2, "from 2 to 256"),
        ("LUT_1D_SIZE 1\n", 1, "from 2 to 65536"),
        ("LUT_1D_SIZE 2.5\n", 1, "whole number"),
        ("LUT_3D_SIZE 256\n0 0 0\n", 2, "after 1 of its 16777216 rows"),
        ("LUT_1D_SIZE 2\n0 0 0\n1 1 1\n1 1 1\n", 4, "more rows"),
        ("LUT_1D_SIZE 2\n0 0 0\n1 1\n", 3, "needs 3 numbers, and has 2"),
        ("LUT_1D_SIZE 2\n0 0 0\nnan 1 1\n", 3, "'nan' is not a number"),
        ("LUT_1D_SIZE 2\n0 0 0\n1 1_0 1\n", 3, "not a number"),
        ("LUT_1D_SIZE 2\n0 0 0\n1 1e999 1\n", 3, "too large"),
        ("LUT_1D_SIZE 2\n0,0 0,0 0,0\n", 2, "points for decimals"),
        ("LUT_1D_SIZE 2\nLUT_1D_SIZE 3\n", 2, "given before"),
        ("LUT_1D_SIZE 2\n0 0 0\nDOMAIN_MAX 2 2 2\n1 1 1\n", 3, "Move it above"),
        ("DOMAIN_MIN 0 1 0\nDOMAIN_MAX 1 1 1\nLUT_1D_SIZE 2\n", 2, "top of its domain"),
        ("DOMAIN_MIN 2 2 2\nLUT_1D_SIZE 2\n0 0 0\n1 1 1\n", 3, "top of its domain"),
        ("LUT_3D_INPUT_RANGE 1 0\n", 1, "top of its domain"),
        ("LUT_2D_SIZE\x1b[31m 4\n", 1, r"x1b.* is not a keyword"),
        pytest.param("1" * 10**6, 1, "not the text", id="one long line"),
        pytest.param("\n" * 10**5, 2**16 + 1, "blank lines", id="endless blank lines"),
    ],
)
def test_a_broken_file_is_refused_by_line(path, text, line, said):
    path.write_text(text)
    with pytest.raises(ValueError, match=rf"look\.cube, line {line}: .*{said}"):
        read_cube(path)


@pytest.mark.parametrize("seed", range(4))
def test_a_mutated_file_is_refused_by_line_or_gives_finite_colours(path, seed):
    rng = np.random.default_rng(seed)
    words = [*" ".join(HEADERS.values()).split(), "1e15", "-1e15", "1e-9", "inf", "#", "\n", "\0"]
    outcomes = set()
    for _ in range(300):
        data = bytearray(text_of(rng.choice([*HEADERS.values()])).encode())
        for _ in range(rng.integers(1, 4)):
            at = int(rng.integers(min(len(data), rng.choice([80, 10**4])) + 1))
            insertions = b"", rng.bytes(2), rng.choice(words).encode(), data[at // 2 : at]
            data[at : at + rng.choice([0, 1, 3, 30])] = insertions[rng.integers(4)]
        path.write_bytes(data)
        try:
            lut = read_cube(path)
        except ValueError as error:
            assert re.match(r".*look\.cube, line \d+: [ -~]{10,200}$", str(error))
            outcomes.add("refused")
        else:
            assert np.isfinite(lut.results(COLORS[:50])).all()
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("line", "fine", "too_much", "said"),
    [
        ("#{}", "x" * 16_000, "x" * 17_000, "not the text"),
        ("LUT_1D_INPUT_RANGE 0 {}", "1e15", "2e15", "too large"),
        ("LUT_1D_INPUT_RANGE 0 {}", "1e-9", "9e-10", "top of its domain"),
    ],
    ids=["a long line", "a wide domain", "a narrow domain"],
)
def test_a_header_is_read_up_to_its_limits(tmp_path, line, fine, too_much, said):
    path = tmp_path / "look.cube"
    path.write_text(text_of(f"LUT_1D_SIZE 2\n{line.format(fine)}"))
    assert np.isfinite(read_cube(path).results(COLORS)).all()
    path.write_text(text_of(f"LUT_1D_SIZE 2\n{line.format(too_much)}"))
    with pytest.raises(ValueError, match=said):
        read_cube(path)


def outcome_of(path):
    try:
        return read_cube(path).results(np.random.default_rng(0).random((99, 3))).tolist()
    except ValueError as error:
        return str(error)


ODD_LINES = [
    "",
    " \t",
    "# note",
    "1 2",
    "1 2 3 4",
    "1e99 0 0",
    "1e400 0 0",
    "1e 0 0",
    "e 0 0",
    ". 0 0",
]
ODD_LINES += [
    "1_0 0 0",
    "nan 0 0",
    "1.2.3 0 0",
    "1-2 0 0",
    "+.5e-1\t1. 0 # note",
    "0 0 0\n0 0 0",
    "\u0661 0 0",
]
ODD_LINES += ["0 0 1e1.5", "0 0 1e1e1", "0 0 -", "0e999 1E+2 -1.e-400", "0." + "1" * 400 + " 0 0"]
ODD_LINES += ["0 0 0" + " " * 2**14, "\n" * 70_000 + "0 0 0", "LUT_3D_SIZE 5"]


@pytest.mark.parametrize("odd", ODD_LINES, ids=lambda line: ascii(line[:16]))
def test_rows_that_are_read_in_blocks_give_the_results_and_refusals_of_single_lines(
    tmp_path, monkeypatch, odd
):
    lines = [f"{r:.5f} {g:.3e} {b:g}" for r, g, b in np.random.default_rng(0).random((125, 3))]
    lines[70] = odd
    (path := tmp_path / "odd.cube").write_text("\n".join(["LUT_3D_SIZE 5", *lines]), "utf-8")
    monkeypatch.setattr(_cube, "_LINES_AT_ONCE", 16)
    in_blocks = outcome_of(path)
    monkeypatch.setattr(_cube._CubeParser, "take_plain_rows", lambda *_: False)
    assert in_blocks == outcome_of(path)
