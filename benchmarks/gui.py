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
from skregot._cli._demo import two_shots

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
# Moves a slider, and returns the milliseconds until another result has been decoded and drawn.
_MOVE = """async (slider, value) => {
    const after = () => [...document.querySelectorAll('#view img')].at(-1);
    const old = after().src, start = performance.now();
    slider.value = value;
    slider.dispatchEvent(new Event('input', {bubbles: true}));
    while (after().src == old) await new Promise(done => setTimeout(done, 2));
    await after().decode();
    await new Promise(requestAnimationFrame);
    return performance.now() - start;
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
    header("choice", "slider", "median seconds", "worst of 7", "`match_histograms` over median")
    with TemporaryDirectory() as scratch:
        paths = [Path(scratch, f"{name}.jpg") for name in "ab"]
        for path, picture in zip(paths, pair, strict=True):
            Image.fromarray(picture).save(path, quality=92)
        with served(*paths) as (_, url), headless_page() as page:
            for choice, name in product(("Match the same place", "Borrow a look"), SLIDERS):
                page.goto(url)
                page.get_by_label(choice).first.check()
                page.wait_for_selector("#plan img")
                times = []
                for value in np.linspace(*SLIDERS[name], 7):
                    page.wait_for_timeout(1000)
                    times.append(slider(page, name).evaluate(_MOVE, value) / 1000)
                row(choice, name, np.median(times), max(times), peer / np.median(times))


def screenshot(path):
    with served() as (_, url), headless_page() as page:
        page.goto(url)
        page.wait_for_selector("#plan img")
        page.screenshot(path=path, clip={"x": 0, "y": 0, "width": 1440, "height": 836})


if __name__ == "__main__":
    screenshot(sys.argv[1]) if sys.argv[1:] else main()
