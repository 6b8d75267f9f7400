"""The shipped models. Each is built with PyG's arguments and knows nothing of any defense."""

from lit_guard.backbones.models import GAT, GCN, GIN, MLP, GraphSAGE, GraphSAINT, JKNet

__all__ = ["GAT", "GCN", "GIN", "MLP", "GraphSAGE", "GraphSAINT", "JKNet"]
