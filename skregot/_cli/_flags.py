"""The flag of each parameter. Its default and its check are declared with the parameter."""

import argparse
from typing import Any

from skregot._fit._parameters import INTERPOLATIONS, MASSES, MATCHES

PRESET_JOBS = {
    "scene": "exactly the same things under another exposure or camera",
    "look": "the look of another picture",
    "partial": "a reference with things that the source lacks",
    "slides": "stained tissue, in any proportions",
}


class Flag:
    """`options` go to argparse. With no `names`, the flag is named after its parameter."""

    def __init__(self, help: str, *names: str, **options: Any) -> None:
        self.help, self.names, self.options = help, names, options


class _Numbers(argparse.Action):
    """Takes numbers with spaces or commas between them."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        words = " ".join(values).strip("()[]").replace(",", " ").split()
        try:
            numbers = tuple(map(float, words))
        except ValueError:
            parser.error(f"{flag} takes numbers, not {' '.join(values)!r}. Put files before it.")
        single = len(numbers) == 1 and self.dest != "weights"
        setattr(namespace, self.dest, numbers[0] if single else numbers)


def _numbers(help: str, metavar: str) -> Flag:
    return Flag(help, action=_Numbers, nargs="+", metavar=metavar)


def _count(help: str, *names: str) -> Flag:
    return Flag(help, *names, type=int, metavar="N")


def _share(help: str, metavar: str = "S") -> Flag:
    return Flag(help, type=float, metavar=metavar)


def _truth(word: str) -> bool | str:
    word = word.lower()
    if word in ("true", "yes", "on", "1"):
        return True
    return False if word in ("false", "no", "off", "0") else word


EVERYDAY_FLAGS = {
    "match": Flag(
        "what the pictures have in common: their colours, the same kinds of thing in any "
        "proportions, part of a view, or the same view",
        choices=MATCHES,
    ),
    "strength": _share("the share of the change to apply"),
    "regrain": _share("restore the source's own fine detail; 1 is the usual amount", "AMOUNT"),
    "local": _share("the share to apply of a smooth gain over the picture, as for vignetting"),
    "lightness": _share("the share of the change in lightness; 0 changes colour only"),
    "background": Flag(
        "white, black, R,G,B or '#RRGGBB': colours to leave as they are",
        action="extend",
        nargs="+",
        metavar="COLOUR",
    ),
    "weights": _numbers("how much each picture shapes the result; 1 0 0 keeps the first", "W"),
    "window": _count("even out flicker over this many frames"),
}
METHOD_FLAGS = {
    "kappa": _numbers("k, or kx Kx ky Ky: 1 is strict, and more keeps things their own hue", "K"),
    "lam": _numbers("lambda, or one for each side: more is smoother", "L"),
    "align": Flag(
        "auto, true or false: take out the global change first",
        type=_truth,
        nargs="?",
        const=True,
        metavar="WHEN",
    ),
    "n_colors": _count("the size of each palette"),
    "data_range": _numbers("[minimum] maximum of the files that can have it", "VALUE"),
    "reference_range": _numbers("--data-range for the reference alone", "VALUE"),
    "random_state": _count("picks the sample of pixels", "--seed"),
    "p": Flag("the penalty's power; 1 is total variation", type=int, choices=(1, 2)),
    "q": Flag("the penalty's norm", type=int, choices=(1, 2)),
    "n_neighbors": _count("the edges from each colour"),
    "mass": Flag("uniform is the paper's", choices=MASSES),
    "interpolation": Flag("nearest is the paper's", choices=INTERPOLATIONS),
    "solver": Flag("auto, primal-dual, interior-point, frank-wolfe or lp", metavar="NAME"),
    "tol": Flag("the relative gap at which to stop", type=float),
    "max_iter": _count("the solver's most iterations"),
    "max_rounds": _count("the barycenter's most rounds"),
    "verbose": Flag("show the solver's progress", "-v", "--verbose", action="count"),
}
