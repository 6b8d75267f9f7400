"""A graph that is already in memory, loaded without Lightning."""

from collections.abc import Sequence
from typing import Any

from lit_guard._utils.console import say
from lit_guard.data.assemble import require_finite
from lit_guard.data.graph import Graph
from lit_guard.data.io.locate import Source
from lit_guard.data.io.objects import read_object
from lit_guard.data.loading import Loaded, load
from lit_guard.data.options import Options
from lit_guard.errors import LitGuardError


def load_object(source: Any, *, seed: int = 0, needs_labels: bool = True, **options: Any) -> Graph:
    """The graph of anything that `GraphObject` takes, with its options. `source` is left as it is."""
    return loaded_object(source, seed=seed, needs_labels=needs_labels, **options).graph


def loaded_object(
    source: Any,
    *,
    seed: int = 0,
    needs_labels: bool = True,
    label: str | None = None,
    features: str | Sequence[str] | None = None,
    **options: Any,
) -> Loaded:
    """The same with the warnings, and the rows of a DataFrame of edges. It says what became of any columns."""
    chosen = Options.of(with_attributes(options, label, features) | {"needs_labels": needs_labels})
    loaded = load(Source(read_object(source, chosen)), chosen, seed)
    require_finite("the graph", loaded.graph)
    if loaded.log.notes:
        say("\n".join(loaded.log.notes + loaded.log.remarks))
    return loaded


def with_attributes(
    options: dict[str, Any], label: str | None, features: str | Sequence[str] | None
) -> dict[str, Any]:
    """`label` and `features` are the short names of two options."""
    for short, name, value in (("label", "label_column", label), ("features", "feature_columns", features)):
        if value is not None:
            if options.get(name) is not None:
                raise LitGuardError(f"data.{short} and data.{name} are the same option. Give only one.")
            options = options | {name: value}
    return options
