"""How a parameter is declared: its default, its check and its flag, in one place."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

Check = Callable[[Any, str], Any]  # takes the value and its name, and returns it in plain form


class Flag:
    """`options` go to argparse. An `everyday` flag comes early in --help."""

    def __init__(self, help: str, *names: str, everyday: bool = False, **options: Any) -> None:
        self.help, self.names, self.everyday, self.options = help, names, everyday, options


def parameter(default: Any, check: Check | None = None, flag: Flag | None = None) -> Any:
    return field(default=default, metadata={"check": check, "flag": flag})


@dataclass(frozen=True)
class Declared:
    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {declared.name: declared.default for declared in fields(cls)}

    @classmethod
    def flags(cls) -> dict[str, Flag]:
        return {f.name: f.metadata["flag"] for f in fields(cls) if f.metadata["flag"]}

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Self:
        """Check the values that `given` has for these parameters. The others are defaults."""
        values = {}
        for declared in fields(cls):
            value, check = given.get(declared.name, declared.default), declared.metadata["check"]
            values[declared.name] = check(value, declared.name) if check else value
        return cls(**values)
