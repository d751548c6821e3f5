"""The command's arguments and their help.

A parameter's default and check are declared in `_fit._parameters`. An argument that is not given is
left out of the result, so that it takes that default.
"""

import argparse
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from skregot import __version__
from skregot._fit._parameters import (
    INTERPOLATIONS,
    MASSES,
    MATCHES,
    PRESETS,
    SPACE_CODES,
    NormalizerParameters,
    Parameters,
    TransferParameters,
)
from skregot._utils._checks import LUT_SIZE, MAX_PIXELS, QUALITY
from skregot._utils._messages import one_line

_FIRST_CHOICE = (
    "If the pictures show the same place, add --match auto. Without it, whole palettes are "
    "matched, whatever each picture shows."
)
EXAMPLES = {
    "demo": ("", "-o comparison.png --force"),
    "transfer": (
        "left.jpg right.jpg -o matched.jpg --match auto",
        "photo.jpg reference.jpg -o result.jpg --strength 0.8",
        "clip.mp4 reference.jpg -o graded.mp4 --lut look.cube",
    ),
    "normalize": (
        "shots -o matched --match auto",
        "train -o even --recursive --match population",
        "clip.mp4 -o steady.mp4 --window 15",
    ),
    "apply": ("look.cube shots -o graded", "look.cube clip.mp4 -o soft.mp4 --strength 0.5"),
    "gui": ("", "photo.jpg reference.jpg", "--port 8000 --no-browser"),
}
PRESET_JOBS = {
    "scene": "exactly the same things under another exposure or camera",
    "look": "the look of another picture",
    "partial": "a reference with things that the source lacks",
    "slides": "stained tissue, in any proportions",
}


class Flag:
    """A parameter's help and argparse `options`. With no `names`, the flag is named after it."""

    def __init__(self, help: str, *names: str, **options: Any) -> None:
        self.help = help
        self.names = names
        self.options = options


class _Numbers(argparse.Action):
    """Takes numbers with spaces or commas between them."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        words = " ".join(values).strip("()[]").replace(",", " ").split()
        if words == ["auto"] and self.dest != "weights":
            setattr(namespace, self.dest, "auto")
            return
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


def _fraction(help: str, metavar: str = "S") -> Flag:
    def fraction(word: str) -> float:  # argparse names it in its error
        return float(word[:-1]) / 100 if word.endswith("%") else float(word)

    return Flag(help, type=fraction, metavar=metavar)


def _truth(word: str) -> bool | str:
    word = word.lower()
    if word in ("true", "yes", "on", "1"):
        return True
    return False if word in ("false", "no", "off", "0") else word


EVERYDAY_FLAGS = {
    "match": Flag(
        "auto if the pictures show the same place, or palette to borrow a look. auto picks from "
        "pixels (the same view), overlap (part of one) and content (the same kinds of thing). "
        "population is for datasets, and removes only a change of camera. range is for stains and "
        "MRI, and not for photographs",
        choices=MATCHES,
        metavar="WHAT",
    ),
    "strength": _fraction("the fraction of the change to apply, such as 0.5 or 50%%"),
    "regrain": _fraction("restore the source's own fine detail; 1 is the usual amount", "AMOUNT"),
    "local": _fraction("1 adds a gain field, which corrects vignetting; it needs a view in common"),
    "lightness": _fraction(
        "the fraction of the change in lightness to apply; 0 changes colour only"
    ),
    "background": Flag(
        "colours to leave as they are: white, black, R,G,B or '#RRGGBB'",
        action="extend",
        nargs="+",
        metavar="COLOUR",
    ),
    "weights": _numbers("one weight for each picture; 1 0 0 matches the others to the first", "W"),
    "subsample": _count("find the common palette from at most this many pictures, in a large set"),
    "window": _count("even out flicker over this many frames"),
}
METHOD_FLAGS = {
    "kappa": _numbers(
        "1 matches the palette strictly, and more lets things keep their hue. Four numbers are "
        "the paper's kx Kx ky Ky",
        "K",
    ),
    "lam": _numbers(
        "more gives a smoother map. By palette, a second number smooths the reverse map", "L"
    ),
    "align": Flag(
        "whether to correct exposure and cast before the transport: auto, true or false",
        type=_truth,
        nargs="?",
        const=True,
        metavar="WHEN",
    ),
    "n_colors": _count("the size of each palette"),
    "data_range": _numbers(
        "the value of white, such as 4095, or those of black and white", "VALUE"
    ),
    "reference_range": _numbers("--data-range for the reference alone", "VALUE"),
    "random_state": _count("the seed for sampling pixels", "--seed"),
    "p": Flag(
        "the power in the smoothness penalty; 1 is total variation", type=int, choices=(1, 2)
    ),
    "q": Flag("the norm in the smoothness penalty", type=int, choices=(1, 2)),
    "n_neighbors": _count("the neighbours of each colour in the penalty's graph"),
    "mass": Flag("weigh colours by their pixels, or equally as the paper does", choices=MASSES),
    "interpolation": Flag(
        "how the map extends to all colours; the paper uses nearest", choices=INTERPOLATIONS
    ),
    "solver": Flag("auto, primal-dual, interior-point, frank-wolfe or lp", metavar="NAME"),
    "tol": Flag("the relative duality gap at which the solver stops", type=float),
    "max_iter": _count("the limit on the solver's iterations"),
    "max_rounds": _count("the limit on the barycenter's rounds"),
    "verbose": Flag("show the solver's progress", "-v", "--verbose", action="count"),
}


AddFlag = Callable[..., Any]


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(one_line(message))  # it may quote the names of files


def _examples(lines: Sequence[str]) -> str:
    return "\n  skregot ".join(["examples:", *(line.strip() for line in lines)])


def parse_arguments(argv: Sequence[str] | None) -> dict[str, Any]:
    """Return the command, and keyword arguments for the function behind it."""
    parser = _ArgumentParser(
        prog="skregot",
        description="Colour transfer and normalisation by relaxed, regularised optimal transport.",
        epilog=_examples(["demo", "gui", f"transfer {EXAMPLES['transfer'][0]}"]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"skregot {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def add_command(name: str, usage: str, text: str, *aliases: str) -> argparse.ArgumentParser:
        # No abbreviations, which a later flag could make ambiguous.
        command = commands.add_parser(
            name,
            aliases=aliases,
            usage=f"skregot {name} {usage}".strip(),
            help=text,
            description=text,
            epilog=_examples([f"{name} {words}" for words in EXAMPLES[name]]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        command.set_defaults(command=name)  # and not the alias that was typed
        return command

    demo = add_command(
        "demo",
        "[options]",
        "Restore a faded sample photograph, and write a before-and-after picture.",
    )
    demo.add_argument("-o", "--output", metavar="FILE", help="default: skregot-demo.jpg")
    demo.add_argument("--force", action="store_true", help="overwrite an existing file")

    transfer = add_command(
        "transfer",
        "SOURCE... REFERENCE -o OUT [options]",
        "Give pictures the colours of a reference.",
    )
    transfer.add_argument(
        "sources", nargs="+", metavar="SOURCE", help="a picture, a video or a folder"
    )
    transfer.add_argument(
        "reference",
        metavar="REFERENCE",
        help="the picture to take colours from, or a folder with one for each source",
    )
    everyday, files = _add_common(transfer, TransferParameters, "a file, or a folder for several")
    everyday(
        "--pool-reference",
        action="store_true",
        help="take a reference folder's pictures together, as one palette",
    )
    everyday("--one-map", action="store_true", help="fit one map to all the sources and frames")
    everyday(
        "--each-frame",
        action="store_true",
        help="match each frame of a clip, or slice of a stack, separately, to remove drift",
    )
    files(
        "--reference-mask",
        metavar="FILE",
        help="a mask that is white where to take the reference's colours from",
    )

    normalize = add_command(
        "normalize",
        "IMAGE... -o OUT [options]",
        "Make the colours of a set of pictures agree.",
        "normalise",
    )
    normalize.add_argument(
        "images", nargs="+", metavar="IMAGE", help="a picture, a video or a folder"
    )
    _add_common(normalize, NormalizerParameters, "a folder, or a file for one clip")

    apply = add_command(
        "apply", "LUT SOURCE... -o OUT [options]", "Apply a look-up table (LUT) to pictures."
    )
    apply.add_argument(
        "lut", metavar="LUT", help="a .cube file or a Hald CLUT, from --lut or another program"
    )
    apply.add_argument(
        "sources", nargs="+", metavar="SOURCE", help="a picture, a video or a folder"
    )
    everyday, files = _add_file_flags(apply, "a file, or a folder for several")
    _add_flags(everyday, EVERYDAY_FLAGS, {"strength": Parameters.strength})
    everyday(
        "--output-space",
        choices=SPACE_CODES,
        metavar="SPACE",
        help=f"tag the results as the LUT's output, which is one of {', '.join(SPACE_CODES)} "
        "(default: what the LUT records, or else each source's tags)",
    )
    _add_flags(files, METHOD_FLAGS, {"data_range": Parameters.data_range})

    gui = add_command(
        "gui",
        "[SOURCE [REFERENCE]] [--port N] [--no-browser]",
        "Choose settings by eye, on a page that is served on this machine.",
    )
    gui.add_argument(
        "source", nargs="?", metavar="SOURCE", help="the picture to recolour (default: a sample)"
    )
    gui.add_argument(
        "reference", nargs="?", metavar="REFERENCE", help="the picture to take colours from"
    )
    gui.add_argument("--port", type=int, metavar="N", help="default: the first free one from 7860")
    gui.add_argument(
        "--no-browser", dest="browser", action="store_false", help="only print the page's address"
    )

    arguments = vars(parser.parse_args(argv))
    if len(words := arguments.get("background", ())) > 1 and all(map(_is_number, words)):
        arguments["background"] = " ".join(words)  # R G B, with spaces
    if "preset" in arguments:  # a stated match also turns off the hint to try another
        return {"match": Parameters.match, **PRESETS[arguments.pop("preset")], **arguments}
    return arguments


def _add_common(
    parser: argparse.ArgumentParser, declared: type[Parameters], output: str
) -> tuple[AddFlag, AddFlag]:
    """Add the flags of a command that fits maps."""
    parser.description = textwrap.fill(f"{parser.description} {_FIRST_CHOICE}", 78)
    everyday, files = _add_file_flags(parser, output)
    _add_flags(everyday, EVERYDAY_FLAGS, declared.defaults())
    jobs = "; ".join(f"{name}: {PRESET_JOBS[name]}" for name in PRESETS)
    everyday(
        "--preset", choices=PRESETS, help=f"settings for a job, which other flags override. {jobs}"
    )
    _add_flags(parser.add_argument_group("method").add_argument, METHOD_FLAGS, declared.defaults())
    everyday(
        "--fit-mask",
        metavar="FILE",
        help="a mask that is white where to fit the map; the rest is still recoloured",
    )
    files(
        "--lut",
        metavar="FILE",
        help="also write each map as a LUT: a .cube file, a Hald CLUT in .png, or a folder",
    )
    files(
        "--lut-size",
        type=int,
        metavar="N",
        help=f"the LUT's nodes on each axis (default: {LUT_SIZE}, or 64 in a Hald CLUT)",
    )
    return everyday, files


def _add_file_flags(parser: argparse.ArgumentParser, output: str) -> tuple[AddFlag, AddFlag]:
    """Return the functions that add further everyday flags, and further flags for files."""
    everyday, files = (parser.add_argument_group(x).add_argument for x in ("everyday", "files"))
    everyday("-o", "--output", required=True, metavar="OUT", help=output)
    everyday(
        "--recursive",
        action="store_true",
        help="search folders inside folders, and mirror them in OUT",
    )
    everyday(
        "--mask",
        metavar="FILE",
        help="a mask that is white where to recolour: a picture, a folder or a clip",
    )
    everyday(
        "--preview",
        metavar="FILE",
        help="also write before and after side by side, to this file or folder",
    )
    files(
        "--quality",
        type=int,
        metavar="Q",
        help=f"the quality of lossy formats and video, 1 to 100 (default: {QUALITY}, but a "
        "lossless file stays lossless)",
    )
    files(
        "--nodata",
        type=float,
        metavar="VALUE",
        help="the pixel value that means no data, for files that do not state one",
    )
    files(
        "--max-pixels",
        type=_large_integer,
        metavar="N",
        help=f"the most pixels to decode at once (default: {MAX_PIXELS:,})",
    )
    everyday("--force", action="store_true", help="overwrite existing outputs, but never an input")
    everyday(
        "--skip-existing",
        action="store_true",
        help="keep existing outputs and do the rest, as after a batch was stopped",
    )
    files(
        "-j",
        "--jobs",
        dest="n_jobs",
        type=int,
        metavar="N",
        help="how many pictures to work on at once (default: the cores, up to 4)",
    )

    return everyday, files


def _add_flags(add: AddFlag, flags: dict[str, Flag], defaults: dict[str, Any]) -> None:
    """Add the flags of those parameters that the command has."""
    for name, flag in flags.items():
        if name not in defaults:
            continue
        default = defaults[name]
        text = flag.help
        if isinstance(default, tuple):
            text += f" (default: {' '.join(map(str, default))})"
        elif default is not None and flag.options.get("action") != "count":
            text += f" (default: {default})"
        names = flag.names or [f"--{name.replace('_', '-')}"]
        add(*names, dest=name, help=text, **flag.options)


def _is_number(word: str) -> bool:
    return word.lstrip("-").replace(".", "", 1).isdigit()


def _large_integer(text: str) -> int:
    try:
        return int(float(text.replace(",", "")))
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 2e9") from None
