"""How a parameter is declared: its default and its check, in one place."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

Check = Callable[[Any, str], Any]  # takes the value and its name, and returns it in plain form


def parameter(default: Any, check: Check | None = None) -> Any:
    return field(default=default, metadata={"check": check})


@dataclass(frozen=True)
class Declared:
    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {declared.name: declared.default for declared in fields(cls)}

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Self:
        """Check the values that `given` has for these parameters. The others are defaults."""
        values = {}
        for declared in fields(cls):
            value, check = given.get(declared.name, declared.default), declared.metadata["check"]
            values[declared.name] = check(value, declared.name) if check else value
        return cls(**values)
