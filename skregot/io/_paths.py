"""Which files a batch reads and which it writes, all checked before any work.

A companion is a file that goes with a source: its reference, or a mask. A recursive batch has a
root, below which its outputs and its companions mirror the sources' folders.
"""

import os
import re
import sys
import unicodedata
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

from skregot._formats._raster import Reader
from skregot._formats._still import StrPath
from skregot._utils._messages import listed
from skregot.color._data_range import DataRange
from skregot.color._value_stats import ValueStats
from skregot.io._registry import FORMATS, NAMES, format_of_content, format_of_name, output_format

_RECURSIVE = "--recursive (recursive=True)"


class Job(NamedTuple):
    """One source file, and the files to be written for it."""

    source: Path
    output: Path
    format: str | None  # None keeps the source's
    lut: Path | None
    preview: Path | None
    data_range: DataRange | None = None  # if it is shared with other files
    peers: tuple[ValueStats, ...] = ()  # of the files that it shares one map with

    @property
    def loses_depth(self) -> bool:
        """Whether its output's format is another than its source's, and holds under 16 bits."""
        return self.format is not None and FORMATS[self.format].bits < 16


def paths_of(sources: StrPath | Iterable[StrPath]) -> list[Path]:
    """Return one path or several as a list."""
    return [Path(sources)] if isinstance(sources, str | os.PathLike) else list(map(Path, sources))


def common_root(paths: Sequence[Path]) -> Path:
    """Return the deepest folder that is or holds each of these paths, as an absolute path."""
    folders = [_absolute(path if path.is_dir() else path.parent) for path in paths]
    return Path(os.path.commonpath(folders or [Path.cwd()]))


def list_pictures(
    named_paths: Sequence[Path], natural: bool, recursive: bool, excluded: Sequence[Path]
) -> tuple[list[Path], list[Path]]:
    """Return the pictures among files and folders, and what was passed over.

    If `recursive`, folders inside folders are searched, but not the `excluded` ones.
    """
    pictures: list[Path] = []
    skipped: list[Path] = []
    for path in named_paths:
        check_exists(path)
        if len(named_paths) > 1 and path.is_dir() and not is_readable_folder(path):
            skipped.append(path)
        elif not path.is_dir():  # the shell's * brings in other files too
            (pictures if len(named_paths) == 1 or _is_picture(path) else skipped).append(path)
        elif recursive and len(named_paths) > 1 and path.resolve() in map(Path.resolve, excluded):
            skipped.append(path)  # on a second run, the shell's * brings in the output
        else:
            folders = folders_in_tree(path, excluded) if recursive else [path]
            searched = set(folders)
            for folder in sorted(folders, key=_natural_parts if natural else None):
                visible = [entry for entry in _visible_in(folder) if entry not in searched]
                known = set(filter(_is_picture, visible))
                wanted = {entry for entry in known if not is_video(entry)} or known
                for entry in sorted(visible, key=_natural) if natural else visible:
                    (pictures if entry in wanted else skipped).append(entry)
    if (
        natural
        and list(named_paths) == sorted(named_paths)
        and len({path.parent for path in pictures}) == 1
    ):
        pictures.sort(key=_natural)  # the shell's * has put frame10 before frame2
    if not pictures:
        where = listed([str(path) for path in named_paths], 4) if named_paths else "an empty list"
        advice = "" if recursive else f" To search folders inside folders, use {_RECURSIVE}."
        raise ValueError(f"There are no pictures in {where}. The formats are {NAMES}.{advice}")
    return pictures, skipped


def folders_in_tree(top: Path, excluded: Sequence[Path] = ()) -> list[Path]:
    """Return a folder and the visible ones below it, each once, and none in an `excluded` one.

    A symbolic link is followed, unless it points to an ancestor or to a folder already found.
    """
    real_top = top.resolve()
    barred = [path for path in map(Path.resolve, excluded) if not real_top.is_relative_to(path)]
    found: dict[tuple[int, int], Path] = {}
    folders = deque([top])
    links = deque[Path]()
    while folders or links:
        folder = (folders or links).popleft()
        real = folder.resolve()
        above = real_top, folder.parent.resolve()
        leads_up = folder != top and any(path.is_relative_to(real) for path in above)
        if leads_up or _identity(folder) in found or any(map(real.is_relative_to, barred)):
            continue
        found[_identity(folder)] = folder
        for entry in filter(is_readable_folder, _visible_in(folder)):
            (links if entry.is_symlink() else folders).append(entry)
    return sorted(found.values())


def is_readable_folder(path: Path) -> bool:
    """Return True for a folder that can be listed, and whose files can be reached."""
    return os.access(path, os.R_OK | os.X_OK) and path.is_dir()


def is_video(path: Path) -> bool:
    """Return True if a file's content or, failing that, its name is a video's."""
    with suppress(OSError):
        format = path.is_file() and (format_of_content(path) or format_of_name(path))
        return bool(format and format.is_video)
    return False


def check_exists(path: Path) -> None:
    """Raise FileNotFoundError, with a plain message, if there is no such path."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: There is no such file or folder.")


def names_a_file(output: StrPath) -> bool:
    """Return True if an output has an extension, and is not a folder or written as one."""
    path = Path(output)
    return bool(path.suffix) and not path.is_dir() and not os.fspath(output).endswith(("/", os.sep))


def plan_jobs(
    sources: list[Path],
    output: Path,
    to_file: bool,
    lut: StrPath | None,
    preview: StrPath | None,
    root: Path | None,
) -> list[Job]:
    """Name each source's output, LUT and preview. `output` is a file if `to_file`, or a folder."""
    if not to_file and not output.is_dir() and format_of_name(output):
        raise ValueError(f"{output} is named like a picture, but the results need a folder.")
    outputs = [(output, output_format(output))] if to_file else _copies_in(output, sources, root)
    luts = side_files(sources, lut, ".cube", root)
    previews = side_files(sources, preview, ".jpg", root)
    for path in filter(None, previews):
        output_format(path)
    paths = zip(sources, outputs, luts, previews, strict=True)
    return [Job(source, *copy, cube, sheet) for source, copy, cube, sheet in paths]


def writes_of(jobs: Sequence[Job]) -> list[tuple[Path, Path | None]]:
    """Return (source, output) for each file that the jobs may write. An unused output is None."""
    return [(job.source, path) for job in jobs for path in (job.output, job.lut, job.preview)]


def side_files(
    sources: list[Path], destination: StrPath | None, suffix: str, root: Path | None
) -> list[Path | None]:
    """Name a LUT or a preview for each source, after a file name or inside a folder."""
    if destination is None:
        return [None] * len(sources)
    path = Path(destination)
    stems = Counter(_mirrored_stem(source, root) for source in sources)
    labels = [
        _folder_below(root, s) / (s.stem if stems[_mirrored_stem(s, root)] == 1 else s.name)
        for s in sources
    ]
    if not names_a_file(destination):
        return [path / f"{label}{suffix}" for label in labels]
    if suffix == ".cube" and path.suffix.lower() not in (suffix, ".png"):
        raise ValueError(
            f"{path}: LUTs are written as .cube files, or as Hald CLUTs in .png. Use one of those."
        )
    if len(sources) == 1:
        return [path]
    return [path.with_stem("-".join([path.stem, *label.parts])) for label in labels]


def check_outputs(
    writes: Iterable[tuple[Path, Path | None]], inputs: Iterable[Path], force: bool
) -> None:
    """Refuse any (source, output) that would lose a file."""
    protected = {_identity(path) for path in inputs if path.exists()}
    claimed: dict[str, Path] = {}
    existing = []
    for source, path in writes:
        if path is None:
            continue
        if (name := _comparable(path)) in claimed:
            advice = "give them different outputs"
            if claimed[name].parent != source.parent:
                advice = f"keep their folders with {_RECURSIVE}"
            raise ValueError(
                f"{claimed[name]} and {source} would both be written to {path}. Rename one, or "
                f"{advice}."
            )
        claimed[name] = source
        if path.exists() and _identity(path) in protected:
            raise ValueError(
                f"{path} is an input, and is never overwritten. Choose another output."
            )
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder, where a file should go. Move it away.")
        if os.path.lexists(path):
            existing.append(path)
    if existing and not force:
        more = f", as do {len(existing) - 1} more outputs" if existing[1:] else ""
        raise FileExistsError(
            f"{existing[0]} exists{more}. Use --force (force=True) to overwrite, or "
            "--skip-existing (skip_existing=True) to do only the rest."
        )


def create_folders(writes: Iterable[tuple[Path, Path | None]]) -> None:
    """Create the folders of these (source, output) pairs, and check that they can be written."""
    for folder in {path.parent for _, path in writes if path}:
        if folder.is_file():
            raise NotADirectoryError(f"{folder} is a file, but the results need a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"The folder {folder} cannot be written to. Choose another.")


def _copies_in(
    folder: Path, sources: list[Path], root: Path | None
) -> list[tuple[Path, str | None]]:
    """Return each source's output, and its format if that may not be the source's."""
    copies = []
    listing = cache(_visible_in)
    for source in sources:
        name = _name_for_copy(source)
        if name != source.name:
            siblings = (p for p in listing(source.parent) if p.stem == source.stem and p != source)
            if name.casefold() in (_name_for_copy(sibling).casefold() for sibling in siblings):
                name = source.name + name.removeprefix(source.stem)  # as in clip.avi.mov
        is_named = name != source.name or (source.suffix.lower() == ".webm" and is_video(source))
        path = folder / _folder_below(root, source) / name
        copies.append((path, output_format(Path(name)) if is_named else None))
    return copies


def _folder_below(root: Path | None, file: Path) -> Path:
    """Return a file's folder relative to the root, and "." if there is no root."""
    return _absolute(file.parent).relative_to(root) if root else Path()


def _mirrored_stem(file: Path, root: Path | None) -> str:
    return str(_folder_below(root, file) / file.stem).casefold()


def _absolute(path: Path) -> Path:
    """Unlike `Path.resolve`, keep the names of links, which are the ones to mirror."""
    return Path(os.path.normpath(path.absolute()))


def _name_for_copy(source: Path) -> str:
    with suppress(OSError):
        if source.is_file() and (format := format_of_content(source)):
            return format.name_for_copy(source)
    return source.name


def _visible_in(folder: Path) -> list[Path]:
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))


def _is_picture(path: Path) -> bool:
    """A file that only its name calls a picture counts too, so that it is reported as broken."""
    try:
        if path.exists() and not path.is_file():
            return False
        return bool(format_of_name(path) or format_of_content(path))
    except OSError:
        return False


def _natural(path: Path) -> list[str | int]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", path.name))]


def _natural_parts(path: Path) -> list[list[str | int]]:
    return [_natural(Path(part)) for part in path.parts]


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _comparable(path: Path) -> str:
    name = os.path.realpath(path.parent) + os.sep + path.name
    return name if sys.platform == "linux" else unicodedata.normalize("NFC", name).casefold()


class Companion:
    """A reference or a mask: one file for all sources, or a folder of files named after them.

    If the sources have a `root`, a folder with pictures in its subfolders mirrors their tree.
    """

    def __init__(
        self, path: StrPath, role: str, root: Path | None = None, excluded: Sequence[Path] = ()
    ) -> None:
        self.path = Path(path)
        self.role = role
        check_exists(self.path)
        if self.path.suffix.lower() == ".cube":
            raise ValueError(
                f"{path} is a LUT, but the {role} must be a picture. To apply a LUT, use "
                "skregot apply (apply_files)."
            )
        self.is_folder = self.path.is_dir()
        self.files = [self.path]
        if self.is_folder:
            folders = folders_in_tree(self.path, excluded) if root else [self.path]
            self.files = [
                file for folder in folders for file in _visible_in(folder) if _is_picture(file)
            ]
        if not self.files:
            advice = "" if root else f" To search the folders in it, use {_RECURSIVE}."
            raise ValueError(f"The {role} {path} is a folder with no pictures in it.{advice}")
        is_tree = self.is_folder and any(file.parent != self.path for file in self.files)
        self._root = root if is_tree else None
        own_root = _absolute(self.path) if is_tree else None
        self._by_stem = defaultdict(list)
        for file in self.files:
            self._by_stem[_mirrored_stem(file, own_root)].append(file)

    @classmethod
    def optional(cls, path: StrPath | None, role: str, root: Path | None) -> Self | None:
        return None if path is None else cls(path, role, root)

    def of(self, source: Path) -> Path:
        """Return the file for a source.

        Its extension may differ, as masks of JPEGs are often PNGs.
        """
        if not self.is_folder:
            return self.path
        found = self._by_stem.get(_mirrored_stem(source, self._root), [])
        found = [file for file in found if file.name == source.name] or found
        if not found:
            name = _folder_below(self._root, source) / source.stem
            advice = "Add one, or give one file for all the sources."
            if self.role == "reference":
                advice += " To take the whole folder as one reference, use --pool-reference."
            raise ValueError(f"{source}: {self.path} has no {self.role} named {name}. {advice}")
        if len(found) > 1:
            raise ValueError(
                f"{source}: Its {self.role} could be {found[0]} or {found[1]}. Move one away."
            )
        return found[0]


def files_of(*companions: Companion | None) -> Iterator[Path]:
    """Yield every file of these companions, skipping those that are None."""
    return (file for companion in companions if companion for file in companion.files)


def check_as_long(name: str, reader: Reader, other_name: str, other: Reader) -> None:
    """Raise ValueError unless two open files have as many frames.

    A video's stated length is an estimate, so frames are counted before anything is refused.
    """
    if reader.n_frames == other.n_frames:
        return
    n, m = (sum(1 for _ in x.rasters()) if x.is_video else x.n_frames for x in (reader, other))
    if n != m:
        advice = "Give one picture" if n == 1 else "Give one picture, or a clip of the same length"
        has = "is one picture" if n == 1 else f"has {n} frames"
        raise ValueError(f"{name} {has}, but {other_name} has {m} frames. {advice}.")
