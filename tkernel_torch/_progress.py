"""One progress bar for terminals and notebooks."""

import warnings
from typing import Any


def progress_bar(show: bool, total: int | None, label: str, unit: str = " samples") -> Any:
    with warnings.catch_warnings(action="ignore"):  # without ipywidgets, a text bar does well
        from tqdm.auto import tqdm
    scaled = total is None or total >= 1000
    return tqdm(total=total, desc=label, unit=unit, unit_scale=scaled, disable=not show)
