"""How results look in a notebook."""

from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame


def html_of(title: str, table: "DataFrame", warnings: Iterable[str] = ()) -> str:
    notes = "".join(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in warnings)
    return f"<p><b>{escape(title)}</b></p>{notes}{table.to_html(float_format='{:.3f}'.format, na_rep='')}"
