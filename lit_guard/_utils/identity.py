"""Digests of code and state, so that nothing stored is served for an object that has changed.

An object goes by all its attributes, private ones too, and by its class. A class or a function goes by the code
that is loaded, its closure and defaults, and every global that it names. Comments and docstrings do not count.
"""

import copyreg
import dis
import hashlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import ContextDecorator, suppress
from functools import cache, cached_property, partial
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary

import numpy as np
import torch

_SHIPPED = ("lit_guard", "datamodules")
_LIBRARIES = {"torch", "torch_geometric", "lightning", "torchmetrics", "numpy", "scipy", "pandas", "sklearn"}
_SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes, type(...)})
#: What PyG adds to a layer's class when the first one is built.
_GENERATED = ("_propagate", "_edge_updater")
#: Shipped modules that bear on no figure.
_WITHOUT_EFFECT = (__name__, "lit_guard._utils.console")
_Origin = Literal["shipped", "library", "installed", "user"]
_MAX_PARTS = 10**6


class _Unidentifiable(Exception):
    pass


class _Names(NamedTuple):
    globals: frozenset[str]
    cells: frozenset[str]
    attributes: frozenset[str]
    imports: frozenset[str]


def identify(value: Any, follow_shipped: bool = True) -> str | None:
    """Return a digest of a value's code and state, or None if it holds something unreadable, such as a lock.

    Without `follow_shipped`, lit-guard's own classes go by name and `revision`, and libraries by name.
    """
    try:
        return _Walk(follow_shipped).digest_all(value)
    except (_Unidentifiable, RecursionError):
        return None


def find_foreign(value: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """Yield the user's objects, classes and functions in a value, and the class of each shipped one with a revision."""
    seen = set() if seen is None else seen
    if type(value) in _SCALARS or id(value) in seen:
        return
    seen.add(id(value))
    is_code = isinstance(value, type | FunctionType)
    kind, parts = value if is_code else type(value), []
    if type(value) in (list, tuple, dict):
        parts = list(value.values() if isinstance(value, dict) else value)
    elif type(value) is partial:
        parts = [value.func, *value.args, *value.keywords.values()]
    elif _origin_of(kind) != "shipped" or (isinstance(value, torch.nn.Module) and not is_code):
        yield value
    elif hasattr(kind, "revision"):
        yield kind
        parts = [] if is_code else list(vars(value).values())
    for part in parts:
        yield from find_foreign(part, seen)


def is_users(value: Any) -> bool:
    """Whether an object, class or function is neither lit-guard's nor a dependency's."""
    kind = value if isinstance(value, type | FunctionType) else type(value)
    return _origin_of(kind) in ("user", "installed")


def digest_of_file(path: str | Path) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _origin(module: str | None) -> _Origin:
    return _classify(module or "", getattr(sys.modules.get(module or ""), "__file__", None) or "")


@cache
def _classify(module: str, file: str) -> _Origin:
    top, path = module.partition(".")[0], Path(file)
    # A user's project may have a `datamodules` of its own.
    if top == _SHIPPED[0] or (top == _SHIPPED[1] and Path(__file__).parents[2] in path.parents[1:2]):
        return "shipped"
    if top in _LIBRARIES or top in sys.stdlib_module_names:
        return "library"
    return "installed" if {"site-packages", "dist-packages"} & set(path.parts) else "user"


def _origin_of(definition: Any) -> str:
    """A class made by `type()` may bear the name of a library's module, such as abc, which does not hold it."""
    origin = _origin(definition.__module__)
    is_made_up = isinstance(definition, type) and definition.__module__ in ("abc", "types")
    return (
        "user" if is_made_up and any(_origin_of(its) != "library" for its in definition.__bases__) else origin
    )


@cache
def _read_code(code: CodeType) -> _Names:
    """Return the names in code and in the code nested in it. A list that is only appended to is a log, and not read."""
    steps = [its for its in dis.get_instructions(code) if its.opname != "EXTENDED_ARG"]
    read = [step for step, following in pairwise(steps) if following.argval != "append"]
    own = _Names(
        frozenset(its.argval for its in read if its.opname in ("LOAD_GLOBAL", "LOAD_NAME")),
        frozenset(
            its.argval for its in read if its.opname.startswith("LOAD") and its.opname.endswith("DEREF")
        ),
        frozenset(code.co_names),
        frozenset(its.argval for its in steps if its.opname == "IMPORT_NAME"),
    )
    nested = [_read_code(its) for its in code.co_consts if isinstance(its, CodeType)]
    return _Names(*(frozenset().union(*sets) for sets in zip(own, *nested, strict=True)))


class _Walk:
    def __init__(self, follow_shipped: bool) -> None:
        self._follow_shipped = follow_shipped
        self._known: dict[int, tuple[Any, str]] = {}
        #: The globals that code names, by module and name. They are read in turn, so the recursion stays shallow.
        self._globals: dict[tuple[str, str], Any] = {}

    def digest_all(self, value: Any) -> str:
        digests = {("", ""): self._digest(value)}
        while pending := sorted(self._globals.keys() - digests.keys()):
            digests |= {key: self._digest(self._globals[key]) for key in pending}
        return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()

    def _digest(self, value: Any) -> str:
        if type(value) in _SCALARS or (
            type(value) in (tuple, list) and _SCALARS.issuperset(map(type, value))
        ):
            return repr(value)
        if id(value) not in self._known:
            if len(self._known) > _MAX_PARTS:
                raise _Unidentifiable
            self._known[id(value)] = value, "itself"
            text = repr([self._digest(part) for part in self._parts(value)])
            self._known[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (list, tuple):
            return ["list", *value]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self._digest, value))]
        if kind in (dict, MappingProxyType):
            return ["dict", *(part for item in value.items() for part in item)]
        if isinstance(value, torch.Tensor):
            return _tensor_parts(value)
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()]
        if isinstance(value, Path):
            return [str(value), _content_of(value)]
        if isinstance(value, ModuleType):
            return self._module_parts(value.__name__)
        if isinstance(value, type | FunctionType):
            return self._definition_parts(value)
        if isinstance(value, CodeType):
            names = value.co_names, value.co_varnames, value.co_freevars
            return [value.co_code, value.co_exceptiontable, value.co_consts, names, value.co_argcount]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(
            value, WeakKeyDictionary | WeakValueDictionary | WeakSet
        ):  # a cache, as in singledispatch
            return ["cache"]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, cached_property):
            return [value.func]
        if callable(value) and "__wrapped__" in dir(value) and _origin_of(kind) == "library":
            return [value.__wrapped__]
        if isinstance(value, ContextDecorator) and hasattr(value, "gen"):  # a @contextmanager as a decorator
            return [vars(value).get(name) for name in ("func", "args", "kwds")]
        if isinstance(value, classmethod):
            return [value.__func__]
        return self._object_parts(value)

    def _object_parts(self, value: Any) -> list[Any]:
        kind, own = type(value), getattr(value, "__dict__", {})
        if _origin_of(kind) == "library" and not callable(value) and "descriptor" in kind.__name__:
            return [repr(value)]
        try:
            # What pickle would store. Nothing is pickled.
            reduced = copyreg.dispatch_table.get(kind, lambda its: its.__reduce_ex__(4))(value)
        except Exception as error:
            raise _Unidentifiable from error
        if isinstance(reduced, str):
            return [getattr(value, "__module__", None), reduced]
        state = [list(part) if isinstance(part, Iterator) else part for part in reduced]
        if _origin_of(kind) == "library":
            return [kind, *state]
        files = [_content_of(its) for its in own.values() if isinstance(its, str)]
        # A user's __getstate__ may leave out what matters. Ours leave out only caches.
        return [kind, *state, files, None if _origin_of(kind) == "shipped" else dict(own)]

    def _module_parts(self, name: str) -> list[Any]:
        origin, top = _origin(name), sys.modules.get(name.partition(".")[0])
        if origin == "shipped" or (origin == "library" and not self._follow_shipped):
            return [name]
        path = getattr(sys.modules.get(name), "__file__", None)
        return [
            name,
            str(getattr(top, "__version__", "")),
            path and origin != "library" and _content_of(path),
        ]

    def _definition_parts(self, value: Any) -> list[Any]:
        is_class = isinstance(value, type)
        # A decorator's wrapper bears the name of what it wraps, but has the decorator's globals.
        home = value.__module__ if is_class else value.__globals__.get("__name__", value.__module__)
        origin, parts = (
            _origin_of(value) if is_class else _origin(home),
            [value.__module__, value.__qualname__],
        )
        cells = [] if is_class else _closure_of(value)
        if origin in ("library", "installed"):
            return [*parts, self._module_parts(home), cells]
        if origin == "shipped" and (home in _WITHOUT_EFFECT or not self._follow_shipped):
            return [value.__qualname__, getattr(value, "revision", None)]
        if is_class:
            return [*parts, value.__bases__, _class_attributes(value)]
        code = value.__code__
        if value.__doc__ is not None and code.co_consts[:1] == (value.__doc__,):
            code = code.replace(co_consts=(None, *code.co_consts[1:]))
        return [*parts, code, cells, value.__defaults__, value.__kwdefaults__, self._note_globals(value)]

    def _note_globals(self, function: FunctionType) -> list[Any]:
        """Queue the globals that a function names, and return the contents of the files that it imports itself."""
        loaded, _, names, imported = _read_code(function.__code__)
        pending, seen = [(function.__globals__, loaded)], set()
        for space, wanted in pending:
            home = space.get("__name__", "")
            for name in sorted(wanted & space.keys()):
                value = space[name]
                if isinstance(value, ModuleType) and _origin(value.__name__) in ("shipped", "user"):
                    pending += [] if value in seen else [(vars(value), names)]
                    seen.add(value)
                elif _origin(home) != "shipped" or (self._follow_shipped and _is_constant(name, value)):
                    # A module that was loaded twice has two values under one name.
                    is_second = self._globals.setdefault((home, name), value) is not value
                    self._globals[home, f"{name} {id(value)}" if is_second else name] = value
        package = function.__globals__.get("__package__")
        modules = [f"{prefix}{name}" for name in sorted(imported) for prefix in ("", f"{package}.")]
        return [_source_of(name) for name in modules if self._follow_shipped or _origin(name) != "shipped"]


def _is_constant(name: str, value: Any) -> bool:
    """Whether one of lit-guard's own globals is code or a constant, and no cache or switch."""
    return callable(value) or name.lstrip("_").isupper()


def _class_attributes(kind: type) -> dict[str, Any]:
    def counts(name: str, value: Any) -> bool:
        if name.startswith("__") and name.endswith("__"):
            return isinstance(value, FunctionType) and value.__code__.co_filename != "<string>"
        generated = isinstance(value, FunctionType) and value.__module__.endswith(_GENERATED)
        return not (generated or name.startswith(("_abc_", "_orig_", "_jinja_", "_value2member")))

    return {name: value for name, value in sorted(vars(kind).items()) if counts(name, value)}


def _closure_of(function: FunctionType) -> list[Any]:
    code, values = function.__code__, []
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if name in _read_code(code).cells:
            with suppress(ValueError):  # it is not bound yet
                values.append(cell.cell_contents)
    return values


def _tensor_parts(tensor: torch.Tensor) -> list[Any]:
    if torch.nn.parameter.is_lazy(tensor):
        return ["lazy"]
    tensor = tensor.detach().cpu()
    if tensor.layout is not torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        return [tuple(tensor.shape), entries.indices(), entries.values()]
    content = tensor.contiguous().view(-1).view(torch.uint8).numpy()
    return [str(tensor.dtype), tuple(tensor.shape), hashlib.sha256(content.data).digest()]


def _content_of(path: str | Path) -> str | None:
    """Return the digest of the file that a text names, if it names one."""
    return digest_of_file(path) if os.path.isfile(path) else None  # noqa: PTH113 - Path raises on a long text


def _source_of(module: str) -> str | None:
    if _origin(module) == "library":
        return None
    try:
        spec = importlib.util.find_spec(module)
    except (ImportError, ValueError):
        return None
    return _content_of(spec.origin) if spec and spec.origin else None
