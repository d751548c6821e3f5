"""Sphinx settings for the manual."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot
from PIL import Image

import skregot

project = "skregot"
author = "the skregot developers"
release = skregot.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "examples"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
default_role = "code"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"skregot {release}"
html_show_copyright = False


def save_pictures(*_: object) -> str:
    """Save each figure that has a label in pictures/, where the README and the pages show it.

    This is a scraper of sphinx-gallery's. The pictures are kept in the repository, so that the
    pages can be read there without a build.
    """
    for label in filter(None, pyplot.get_figlabels()):
        figure = pyplot.figure(label)
        figure.set_dpi(80)
        figure.canvas.draw()
        image = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
        path = Path(__file__).parent / "pictures" / label
        if any(ax.images for ax in figure.axes):
            image.save(path.with_suffix(".jpg"), quality=82, optimize=True)
        else:
            image.quantize(256, Image.Quantize.MAXCOVERAGE).save(path.with_suffix(".png"))
    return ""


_redraws = "pictures" in tags  # noqa: F821  Sphinx defines it, from -t.
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": (save_pictures, "matplotlib") if _redraws else ("matplotlib",),
    "run_stale_examples": _redraws,
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}
suppress_warnings = ["config.cache"]  # a function in the settings cannot be pickled
