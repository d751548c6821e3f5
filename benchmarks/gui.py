"""How long the page takes to show a moved slider's result, on 24-megapixel photographs.

It needs Chromium on the PATH. The browser shares the machine's cores with the server. Given a
file's name, it saves a screenshot of the page there instead.
"""

import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image
from playwright.sync_api import sync_playwright
from skimage.exposure import match_histograms

from benchmarks.measure import header, row, timed
from benchmarks.photos import enlarged
from skregot.io._demo import two_shots

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
# Takes a slider through some values, 25 a second. Returns the milliseconds from the last of them
# until the last picture was drawn.
_MOVE = """async (slider, values) => {
    const wait = ms => new Promise(done => setTimeout(done, ms));
    let moved, drawn;
    const onLoad = () => requestAnimationFrame(() => drawn = performance.now());
    document.querySelector('#view').addEventListener('load', onLoad, true);
    for (const value of values) {
        slider.value = value;
        slider.dispatchEvent(new Event('input', {bubbles: true}));
        moved = performance.now();
        await wait(40);
    }
    await wait(1500);
    return drawn - moved;
}"""
SLIDERS = {
    "strength": (0.3, 0.9),
    "kappa": (1.1, 1.6),
    "lambda": (-4.5, -0.5),
    "lightness": (0.1, 0.9),
    "regrain": (0.4, 1.5),
}


@contextmanager
def served(*arguments, **options):
    """Run the command with these `subprocess.Popen` options, and yield its process and URL."""
    command = [sys.executable, "-m", "skregot", "gui", "--no-browser", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process, re.search(r"http\S+", process.stdout.readline())[0]
        finally:
            process.terminate()


@contextmanager
def headless_page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_OFFLINE)
        yield browser.new_page(viewport={"width": 1440, "height": 900})


def slider(page, name):
    return page.get_by_label(f"range slider for {name}", exact=True).filter(visible=True)


def main():
    pair = [enlarged(shot, (6000, 4000)) for shot in two_shots()]
    peer, _ = timed(lambda: match_histograms(*pair, channel_axis=2), 3)
    header("choice", "slider", "median seconds", "worst", "after a drag", "match_histograms / ours")
    with TemporaryDirectory() as scratch:
        paths = [Path(scratch, f"{name}.jpg") for name in "ab"]
        for path, picture in zip(paths, pair, strict=True):
            Image.fromarray(picture).save(path, quality=92)
        with served(*paths) as (_, url), headless_page() as page:
            for choice, name in product(("Match the same place", "Borrow a look"), SLIDERS):
                page.goto(url)
                page.get_by_label(choice).first.check()
                page.wait_for_selector("#plan img")
                page.wait_for_timeout(1500)
                move, path = slider(page, name).evaluate, np.linspace(*SLIDERS[name], 25).tolist()
                jumps = [move(_MOVE, [value]) / 1000 for value in path[::4]]
                drags = [move(_MOVE, path[::way]) / 1000 for way in (-1, 1, -1)]
                row(choice, name, np.median(jumps), max(jumps), max(drags), peer / np.median(jumps))


def screenshot(path):
    with served() as (_, url), headless_page() as page:
        page.goto(url)
        page.wait_for_selector("#plan img")
        page.screenshot(path=path, clip={"x": 0, "y": 0, "width": 1440, "height": 836})


if __name__ == "__main__":
    screenshot(sys.argv[1]) if sys.argv[1:] else main()
