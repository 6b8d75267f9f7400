"""Defend any graph neural network against forged edges."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lit_guard._utils.moved import keep_importable
from lit_guard._utils.version import __version__ as __version__

if TYPE_CHECKING:
    from lit_guard.api import (
        audit,
        benchmark,
        evaluate,
        explain,
        poison,
        predict,
        repair,
        report,
        sweep,
        train,
    )
    from lit_guard.auditing.audit import Audit
    from lit_guard.benchmarking.benchmark import Benchmark
    from lit_guard.data.graph import Graph
    from lit_guard.errors import LitGuardError
    from lit_guard.evaluation.result import Evaluation
    from lit_guard.experiment.result import Result
    from lit_guard.explaining.case_study import CaseStudy
    from lit_guard.gnnguard import guard
    from lit_guard.reports.report import Report
    from lit_guard.sweeps.sweep import Sweep
    from lit_guard.tasks import GraphClassifier, LinkPredictor, MultiLabelClassifier, NodeClassifier

__all__ = [
    "Audit",
    "Benchmark",
    "CaseStudy",
    "Evaluation",
    "Graph",
    "GraphClassifier",
    "LinkPredictor",
    "LitGuardError",
    "MultiLabelClassifier",
    "NodeClassifier",
    "Report",
    "Result",
    "Sweep",
    "audit",
    "benchmark",
    "evaluate",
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
    "Evaluation": "evaluation.result",
    "Graph": "data.graph",
    "GraphClassifier": "tasks",
    "LinkPredictor": "tasks",
    "LitGuardError": "errors",
    "MultiLabelClassifier": "tasks",
    "NodeClassifier": "tasks",
    "Report": "reports.report",
    "Result": "experiment.result",
    "Sweep": "sweeps.sweep",
    "guard": "gnnguard",
}

keep_importable(
    __name__,
    **{name: f"lit_guard.data.{name}" for name in ("graph", "graphlets", "scenario")},
    module="lit_guard.tasks.node_classifier",
    tables="lit_guard.data.tables",
    victim="lit_guard.defenses.victim",
)
keep_importable("lit_guard.backbones", sampling="lit_guard.data.sampling")
keep_importable(
    "lit_guard.attacks",
    **dict.fromkeys(
        ("baselines", "deeprobust_attacks", "many_targets", "mettack", "nettack", "prbcd", "white_box"),
        "lit_guard.attacks",
    ),
)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
