"""The examples of the README and the manual."""

import re
import shlex
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from skregot import PRESETS, RegularizedOTColorTransfer
from skregot._cli import main
from skregot._cli._arguments import EXAMPLES, parse_arguments
from tests.formats.clips import write as write_video
from tests.formats.files import save
from tests.formats.stacks import cells, recorded, write_images
from tests.pictures import exposed, faded, pasted, photo
from tests.shots import with_chart
from tests.sweeps import sweep

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def command_blocks():
    """Yield each shell block's commands, without those that install or develop the package."""
    for page in PAGES:
        for number, block in enumerate(blocks(page, "sh")):
            commands = map(shlex.split, block.splitlines())
            if ours := [words for words in commands if words[0] in ("skregot", "ffmpeg")]:
                yield pytest.param(ours, id=f"{page.stem}-{number}", marks=pytest.mark.slow)
    in_table = re.findall(r"\| `(skregot .*?)` \|", PAGES[0].read_text("utf-8"))
    assert in_table
    yield pytest.param([shlex.split(command) for command in in_table], id="README")
    in_help = [f"skregot {name} {words}" for name in EXAMPLES for words in EXAMPLES[name]]
    yield pytest.param([shlex.split(line) for line in in_help], id="help", marks=pytest.mark.slow)


@pytest.fixture(autouse=True)
def sample_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    picture = photo("coffee", 96)
    save(Path("photo.jpg"), picture)
    save(Path("reference.jpg"), photo("china"))
    save(Path("mask.png"), np.where(picture[..., :1] > 150, 255, 0).astype(np.uint8))
    save(Path("original.png"), picture)
    save(Path("edited.png"), faded(pasted(picture, photo("flower", 30), 20, 30)))
    save(Path("left.jpg"), faded(photo("china", 240)[:, :170]))
    save(Path("right.jpg"), photo("china", 240)[:, 70:])
    write_images(Path("cells.ome.tif"), [(recorded(cells(), np.array([1, 0.8, 0.6])), "TZYX")])
    corners = np.array([(20, 20), (128, 20), (128, 92), (20, 92)])
    for letter, name, shift in (("a", "coffee", 0), ("b", "rocket", 150)):
        scene, outside = with_chart(name, corners + shift)
        save(Path(f"chart-{letter}.png"), scene)
        save(Path(f"mask-{letter}.png"), np.where(outside, 0, 255).astype(np.uint8))
    Path("shots").mkdir()
    for number, gain in enumerate((1, 0.8, 0.6)):
        save(Path(f"shots/{number}.png"), exposed(picture, gain, 1))
    for label in ("cat", "dog"):
        shutil.copytree("shots", f"train/{label}")


OTHER_LIBRARIES = ROOT / "docs/other-libraries.md"


@pytest.mark.parametrize(
    "page",
    sweep(p for p in PAGES if blocks(p, "python") and p != OTHER_LIBRARIES),
    ids=lambda p: p.stem,
)
def test_python_examples_run(page):
    variables = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), variables)


def run_recipe(library):
    """Run the recipe that imports a library, if that is installed, and return its variables."""
    if not find_spec(library):
        pytest.skip(f"needs {library}")
    (block,) = (b for b in blocks(OTHER_LIBRARIES, "python") if f"import {library}" in b)
    exec(block, variables := {})
    return variables


@pytest.mark.slow
def test_the_albumentations_recipe_recolours_the_image_alone(monkeypatch):
    monkeypatch.setenv("NO_ALBUMENTATIONS_UPDATE", "1")  # or importing it asks PyPI
    recipe = run_recipe("albumentations")
    image = photo("coffee")
    result = recipe["augment"](image=image, mask=image[..., 0])
    step = 1 if np.array_equal(result["mask"], image[..., 0]) else -1  # it may be flipped
    assert np.array_equal(result["mask"][:, ::step], image[..., 0])
    expected = RegularizedOTColorTransfer(recipe["flower"], per_image=True).fit_transform(image)
    assert np.array_equal(result["image"][:, ::step], expected)


@pytest.mark.slow
def test_the_xarray_recipe_keeps_the_axes_and_the_coordinates():
    recipe = run_recipe("xarray")
    assert recipe["matched"].dims == recipe["scene"].dims
    assert recipe["matched"].band.equals(recipe["scene"].band)
    assert abs(recipe["matched"] - recipe["other"]).mean() < 0.02


@pytest.mark.slow
def test_the_comfyui_node_takes_and_returns_batches_of_images():
    recipe = run_recipe("torch")  # which is too large to be a dependency of the tests
    (node,) = recipe["NODE_CLASS_MAPPINGS"].values()
    truth = recipe["torch"].from_numpy(photo("coffee") / np.float32(255))[None]
    inputs = node.INPUT_TYPES()["required"]
    for match in inputs["match"][0]:
        values = dict(zip(inputs, (truth.repeat(2, 1, 1, 1) / 2, truth, match), strict=True))
        (result,) = getattr(node(), node.FUNCTION)(**values)
        assert (result.shape, result.dtype) == ((2, *truth.shape[1:]), truth.dtype)
        assert (result - truth).abs().mean() < 0.01


@pytest.mark.parametrize("commands", list(command_blocks()))
def test_commands_succeed(commands):
    if any(words[0] == "ffmpeg" for words in commands) and not shutil.which("ffmpeg"):
        pytest.skip("needs ffmpeg")
    write_video(Path("clip.mp4"))
    for words in commands:
        if words[:2] == ["skregot", "gui"]:  # which would serve until it is stopped
            assert parse_arguments(words[1:])["command"] == "gui"
        elif words[0] == "skregot":
            assert main(words[1:]) == 0, words
        else:
            assert subprocess.run(words, stdin=subprocess.DEVNULL).returncode == 0, words


def test_the_recipes_give_the_presets_as_they_are():
    table = re.findall(
        r"^\| `(\w+)` \|.*\| `(\w+=.*)` \|$", (ROOT / "docs/recipes.md").read_text("utf-8"), re.M
    )
    stated = {name: eval(f"dict({words})") for name, words in table}
    assert stated == {name: dict(parameters) for name, parameters in PRESETS.items()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_local_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_gallery_draws_every_picture_that_a_page_shows():
    shown = {
        name for p in PAGES for name in re.findall(r"pictures/([\w.-]+)\)", p.read_text("utf-8"))
    }
    assert shown == {path.name for path in ROOT.glob("docs/pictures/*")}
    scripts = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/examples/*.py"))
    assert {name for name in shown if f'"{Path(name).stem}"' not in scripts} <= {"page.jpg"}
