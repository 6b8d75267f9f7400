"""Results as HTML, for a notebook or a page."""

from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame


def html_of(title: str, table: "DataFrame", warnings: Iterable[str] = ()) -> str:
    notes = "".join(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in warnings)
    return f"<p><b>{escape(title)}</b></p>{notes}{table.to_html(float_format='{:.3f}'.format, na_rep='')}"


def render_page(template: Path, **values: Any) -> str:
    """Fill in a Jinja template. Every value is escaped."""
    from jinja2 import Environment, StrictUndefined

    engine = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    engine.filters |= {"number": "{:,}".format, "percent": "{:.0%}".format}
    return engine.from_string(template.read_text("utf-8")).render(**values)
