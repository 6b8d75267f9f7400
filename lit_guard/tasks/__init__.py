"""One LightningModule for each task, on one base."""

from lit_guard.tasks.base import Task
from lit_guard.tasks.node_classifier import NodeClassifier

__all__ = ["NodeClassifier", "Task"]
