"""Defend any graph neural network against forged edges."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lit_guard.api import audit, benchmark, explain, poison, predict, repair, report, sweep, train
    from lit_guard.auditing.audit import Audit
    from lit_guard.benchmarking.benchmark import Benchmark
    from lit_guard.errors import LitGuardError
    from lit_guard.experiment.result import Result
    from lit_guard.explaining.case_study import CaseStudy
    from lit_guard.gnnguard import guard
    from lit_guard.graph import Graph
    from lit_guard.module import NodeClassifier
    from lit_guard.reports.report import Report
    from lit_guard.sweeps.sweep import Sweep

__all__ = [
    "Audit",
    "Benchmark",
    "CaseStudy",
    "Graph",
    "LitGuardError",
    "NodeClassifier",
    "Report",
    "Result",
    "Sweep",
    "audit",
    "benchmark",
    "explain",
    "guard",
    "poison",
    "predict",
    "repair",
    "report",
    "sweep",
    "train",
]

# Imported on first use: `lit-guard --help` needs no torch, and `guard` no Lightning. The rest are in `api`.
_HOMES = {
    "Audit": "auditing.audit",
    "Benchmark": "benchmarking.benchmark",
    "CaseStudy": "explaining.case_study",
    "Graph": "graph",
    "LitGuardError": "errors",
    "NodeClassifier": "module",
    "Report": "reports.report",
    "Result": "experiment.result",
    "Sweep": "sweeps.sweep",
    "guard": "gnnguard",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
