"""Progress bars for terminals and notebooks, summaries for Jupyter, and the clock."""

import threading
import time
import warnings
from functools import cache
from html import escape
from typing import Any

import torch


@cache
def _bar_class() -> Any:
    """tqdm, without its thread, and without the lock that would fix how processes are started."""
    with warnings.catch_warnings(action="ignore"):  # without ipywidgets, a text bar does well
        from tqdm.auto import tqdm
    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})


def progress_bar(show: bool, total: int | None, label: str, unit: str = " samples") -> Any:
    scaled = total is None or total >= 1000
    return _bar_class()(
        total=total, desc=label, unit=unit, unit_scale=scaled, miniters=1, disable=not show
    )


def html_table(title: str, rows: dict[str, Any]) -> str:
    def cell(tag: str, value: Any) -> str:
        text = f"{value:,}" if type(value) is int else str(value)
        return f"<{tag} style='text-align:left'>{escape(text)}</{tag}>"

    body = "".join(f"<tr>{cell('th', k)}{cell('td', v)}</tr>" for k, v in rows.items())
    return f"<table><caption><b>{escape(title)}</b></caption>{body}</table>"


def clock(device: torch.device) -> float:
    """The time in seconds, once `device` has finished its work."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()
