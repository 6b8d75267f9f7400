"""The user's `similarity`: one setting for all edges, or one for each relation, node type or layer."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from lit_guard.errors import LitGuardError
from lit_guard.gnnguard.relations import Name, normalise_key
from lit_guard.sparse.similarity import Similarity, require_known

Measure = str | Callable[[Any, Tensor], Tensor] | None
Setting = Similarity | tuple[Tensor, Tensor] | None
Similarities = Setting | Mapping[Any, Setting]
#: Fixed vectors for the sources and for the targets, where there are any.
Vectors = tuple[Tensor | None, Tensor | None]


class Comparison(NamedTuple):
    """A measure, and the vectors to compare: one matrix, or the sources' and the targets'."""

    measure: Measure
    ends: tuple[Tensor, ...]


class Comparisons:
    """The parsed settings. Fixed vectors become non-persistent buffers of `holder`, and move with it."""

    def __init__(self, similarity: Similarities, holder: nn.Module) -> None:
        self._settings: dict[object, tuple[Measure, list[str]]] = {None: ("cosine", [])}
        for number, (key, setting) in enumerate(_by_key(similarity).items()):
            if vectors := _vectors_in(setting):
                names = [f"vectors_{number}_{end}" for end in range(len(vectors))]
                for name, its in zip(names, vectors, strict=True):
                    holder.register_buffer(name, its, persistent=False)
                self._settings[key] = "cosine", names
            elif setting is None or isinstance(setting, str) or callable(setting):
                require_known(setting)
                self._settings[key] = setting, []
            else:
                raise LitGuardError(
                    f"similarity: cannot use a {type(setting).__name__}. Give a name, a tensor of node vectors, "
                    "a pair of them, a function or None."
                )
        #: Whether one `measure` holds for all edges, with no fixed vectors.
        self.are_uniform = len(self._settings) == 1 and not self._settings[None][1]
        self.measure = self._settings[None][0]

    @property
    def keys(self) -> set[object]:
        return self._settings.keys() - {None}

    def of(self, holder: nn.Module, layer: str, name: Name | None, given: Any) -> tuple[Measure, Vectors]:
        """Return a layer and relation's measure and vectors. Those `given` with the call come first."""
        if self.are_uniform and given is None:
            return self.measure, (None, None)
        keys = [normalise_key(name), normalise_key(layer)]
        key = next((its for its in keys if its is not None and its in self._settings), None)
        measure, _ = self._settings[key]
        if given is not None:
            by_key = {its: _vectors_in(value) for its, value in _by_key(given).items()}
            found = _vectors_for(by_key, keys, name)
            if found[0] is not None or found[1] is not None:
                return measure, found
        fixed = {
            its: [getattr(holder, buffer) for buffer in names] for its, (_, names) in self._settings.items()
        }
        return measure, _vectors_for(fixed, keys, name)


def _by_key(setting: Any) -> dict[object, Any]:
    by_key = setting if isinstance(setting, Mapping) else {None: setting}
    return {normalise_key(key): its for key, its in by_key.items()}


def _vectors_in(setting: Any) -> list[Tensor]:
    found = list(setting) if isinstance(setting, tuple | list) and len(setting) == 2 else [setting]
    return found if all(isinstance(its, Tensor) for its in found) else []


def _vectors_for(by_key: dict[object, list[Tensor]], keys: list[object], name: Name | None) -> Vectors:
    """The relation's or layer's own entry, or else those of its two node types, or else the general one."""
    key = next((its for its in keys if its is not None and its in by_key), None)
    general = by_key.get(key, [])
    source, target = (general[0], general[-1]) if general else (None, None)
    if key is None and name is not None:
        of_source, of_target = by_key.get(normalise_key(name[0])), by_key.get(normalise_key(name[-1]))
        return of_source[0] if of_source else source, of_target[0] if of_target else target
    return source, target
