"""Wording messages for users: lists, file names, libraries' errors, and where a warning points."""

import errno
import inspect
import re
import warnings
from collections.abc import Iterable, Sequence

_ADVICE = {
    errno.EACCES: "Check its permissions, and its folder's.",
    errno.EPERM: "Check its permissions, and its folder's.",
    errno.EROFS: "Choose another folder.",
    errno.ENOSPC: "Free some space, or choose another folder.",
    errno.EDQUOT: "Free some space, or choose another folder.",
    errno.EFBIG: "Choose a disk that holds larger files.",
    errno.ENAMETOOLONG: "Shorten the name.",
}
# Names of functions and codes, brackets and quotes, and what Python says of a slip in a parser.
_INTERNALS = re.compile(r"""[_<>()\[\]{}'"=@]|[a-z][A-Z]|\b0x|returned|index|object|buffer|array""")
_PASSED_OVER = "skregot", "sklearn", "contextlib"  # packages at which no warning points


def one_line(text: str) -> str:
    """Escape the control characters of a text, which a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def listed(names: Sequence[str], most: int = 8) -> str:
    """Join names as "a, b and c", ending in "and 5 more" if there are over `most`."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def reworded(error: OSError, prefix: str) -> OSError:
    """Return an OSError of the same type whose message has a prefix, the cause and advice."""
    advice = _ADVICE.get(error.errno or 0, "")
    kind = type(OSError(error.errno, ""))  # the built-in one, even for a library's subclass
    new = kind(f"{prefix}: {error.strerror}. {advice}".strip())
    new.errno = error.errno
    return new


def error_message(error: BaseException) -> str:
    """Return the message for an error that reached the top."""
    if isinstance(error, OSError) and error.strerror:
        return str(reworded(error, str(error.filename or "The system said")))
    if isinstance(error, ValueError | OSError | ImportError) and str(error).strip():
        return str(error).strip()
    return f"It failed in a way that skregot did not foresee, which is a bug: {error!r}"


def decoders_detail(error: BaseException) -> str:
    """Return what a decoder said if that is prose, and otherwise nothing."""
    is_code = getattr(error, "errno", None) and type(error).__module__ != "builtins"  # as FFmpeg's
    if is_code or isinstance(error, ArithmeticError | AttributeError | LookupError | TypeError):
        return ""
    text = " ".join(str(getattr(error, "strerror", None) or error).split()).rstrip(".")
    return "" if _INTERNALS.search(text) or " " not in text else text


def warn(messages: Iterable[str], category: type[Warning] = UserWarning) -> None:
    """Issue each distinct message as a warning that points at the user's own line."""
    for message in dict.fromkeys(messages):
        warnings.warn(message, category, stacklevel=_callers_level())


def _callers_level() -> int:
    """Count the calls from `warn` out to the first that is the user's own."""
    frame = inspect.currentframe()
    level = 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _PASSED_OVER:
        frame = frame.f_back
        level = level + 1
    return level
