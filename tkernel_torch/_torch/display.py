"""Progress bars for terminals and notebooks, summaries for Jupyter, and the clock."""

import threading
import time
import warnings
from collections.abc import Iterable
from functools import cache
from html import escape
from typing import Any

import torch


@cache
def _bar_class() -> Any:
    """tqdm without its monitor thread, or its process lock, which would fix the start method."""
    with warnings.catch_warnings(action="ignore"):  # without ipywidgets, a text bar does well
        from tqdm.auto import tqdm
    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})


def progress_bar(total: Any, label: str, unit: str = " samples", *, show: bool = True) -> Any:
    scaled = total is None or total >= 1000
    return _bar_class()(
        total=total, desc=label, unit=unit, unit_scale=scaled, miniters=1, disable=not show
    )


def _cell(tag: str, value: Any) -> str:
    text = f"{value:,}" if type(value) is int else f"{value:.4g}" if type(value) is float else value
    return f"<{tag} style='text-align:left'>{escape(str(text))}</{tag}>"


def _table(title: str, rows: Iterable[str]) -> str:
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table><caption><b>{escape(title)}</b></caption>{body}</table>"


def html_table(title: str, rows: dict[str, Any]) -> str:
    return _table(title, (_cell("th", key) + _cell("td", value) for key, value in rows.items()))


def html_records(title: str, records: list[dict[str, Any]]) -> str:
    """A row for each record, with the columns in which they differ, and the last."""
    if not records:
        return ""
    *keys, last = records[0] or [""]
    keys = [key for key in keys if any(row.get(key) != records[0][key] for row in records)] + [last]
    rows = ("".join(_cell("td", row.get(key)) for key in keys) for row in records)
    return _table(title, ["".join(_cell("th", key) for key in keys), *rows])


def clock(device: torch.device) -> float:
    """The time in seconds, once `device` has finished its work."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()
