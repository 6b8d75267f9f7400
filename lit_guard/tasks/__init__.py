"""One LightningModule for each task, on one base."""

from lit_guard.defenses import TrainingStep
from lit_guard.tasks.base import Task
from lit_guard.tasks.graph_classifier import GraphClassifier
from lit_guard.tasks.link_predictor import LinkPredictor
from lit_guard.tasks.multi_label import MultiLabelClassifier
from lit_guard.tasks.node_classifier import NodeClassifier

__all__ = [
    "GraphClassifier",
    "LinkPredictor",
    "MultiLabelClassifier",
    "NodeClassifier",
    "Task",
    "TrainingStep",
]
