"""GNNGuard for any PyG model. This package needs only torch and PyG."""

from lit_guard.gnnguard.guarded import GuardedModel, LayerCoefficients, guard
from lit_guard.sparse.interception import accelerate

__all__ = ["GuardedModel", "LayerCoefficients", "accelerate", "guard"]
