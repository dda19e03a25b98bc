"""Summaries for Jupyter."""

from html import escape
from typing import Any


def html_table(title: str, rows: dict[str, Any]) -> str:
    def cell(tag: str, value: Any) -> str:
        text = f"{value:,}" if type(value) is int else str(value)
        return f"<{tag} style='text-align:left'>{escape(text)}</{tag}>"

    body = "".join(f"<tr>{cell('th', k)}{cell('td', v)}</tr>" for k, v in rows.items())
    return f"<table><caption><b>{escape(title)}</b></caption>{body}</table>"
