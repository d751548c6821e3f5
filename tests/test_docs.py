"""The examples of the README and the manual."""

import re
import shlex
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

from skregot import PRESETS
from skregot._cli import main
from tests.formats.clips import CLIP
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
    save(Path("negative.png"), 255 - picture)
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


@pytest.mark.parametrize(
    "page", sweep(p for p in PAGES if blocks(p, "python")), ids=lambda p: p.stem
)
def test_python_examples_run(page):
    pyplot.switch_backend("agg")
    variables = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        if "import torch" in block and not find_spec("torch"):
            continue  # too large to be a dependency of the tests
        exec(compile(block, page.name, "exec"), variables)
    pyplot.close("all")


@pytest.mark.parametrize("commands", list(command_blocks()))
def test_commands_succeed(commands):
    if any(words[0] == "ffmpeg" for words in commands) and not shutil.which("ffmpeg"):
        pytest.skip("needs ffmpeg")
    write_video(Path("clip.mp4"))
    write_video(Path("next.mp4"), faded(CLIP[-4:]))
    for words in commands:
        if words[0] == "skregot":
            assert main(words[1:]) == 0, words
        else:
            assert subprocess.run(words, stdin=subprocess.DEVNULL).returncode == 0, words


def test_the_recipes_give_the_presets_as_they_are():
    table = re.findall(
        r"^\| `(\w+)` \|.*\| `(kappa.*)` \|$", (ROOT / "docs/recipes.md").read_text("utf-8"), re.M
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
