"""Progress bars."""

from typing import Any

from tqdm import tqdm


def progress_bar(label: str | None, total: int | None, shown: bool, unit: str = "picture") -> Any:
    hidden = None if shown else True  # with None, tqdm shows the bar on terminals only
    scaled = unit == "pixel"
    return tqdm(desc=label, total=total, unit=unit, unit_scale=scaled, leave=False, disable=hidden)
