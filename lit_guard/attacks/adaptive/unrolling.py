"""The gradient of an attacker's loss in the edges, through the training of any model.

Training runs forwards with the victim's own loss and optimizer, and is then walked backwards. With v_t the adjoint
of the gradient g_t of step t, the chain rule needs ∂(v_t·g_t)/∂θ and ∂(v_t·g_t)/∂A. Both are differences of
ordinary gradients at θ_t + hv_t, so no layer needs a second derivative. Three things keep this cheap and stable:

- An adaptive optimizer's step sizes count as constants, and are damped. Exact, they explode where a gradient is 0.
- The difference is wide, so that it averages over the kinks of ReLUs.
- Training sees only the edges that have weight. The candidates join once for each window of steps.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.defenses.recipe import Learner

#: For each optimizer that can be walked backwards, the key of its second moment, and the power that makes it a scale.
_SCALES: dict[type[Optimizer], tuple[str, float] | None] = {
    torch.optim.SGD: None,
    torch.optim.Adam: ("exp_avg_sq", 0.5),
    torch.optim.AdamW: ("exp_avg_sq", 0.5),
    torch.optim.NAdam: ("exp_avg_sq", 0.5),
    torch.optim.RAdam: ("exp_avg_sq", 0.5),
    torch.optim.Adamax: ("exp_inf", 1),
    torch.optim.RMSprop: ("square_avg", 0.5),
    torch.optim.Adagrad: ("sum", 0.5),
}
#: Added to each gradient's scale, as a share of their root mean square.
DAMPING = 0.5
#: The width of a difference, as a share of the weights' norm.
WIDTH = 0.05
WINDOWS = 3


def can_unroll(learner: Learner) -> bool:
    return len(learner.optimizers) == 1 and isinstance(learner.optimizers[0], tuple(_SCALES))


class _Step(NamedTuple):
    """A step as θ' = shrink·θ − gain·m, with m = momentum·m + g + decay·θ. Each has a value for each weight."""

    weights: Tensor
    gradient: Tensor
    seed: int
    gain: Tensor
    shrink: Tensor


class Unrolling:
    """Trains a learner for `max(marks)` epochs, keeping each step. Seed torch first.

    Args:
        marks: The epochs, from 1, at which the attacker's loss is taken.
    """

    def __init__(self, learner: Learner, marks: list[int]) -> None:
        self._learner, self._optimizer = learner, learner.optimizers[0]
        self._groups = [
            (its, group)
            for group in self._optimizer.param_groups
            for its in group["params"]
            if its.requires_grad
        ]
        self._parameters = [parameter for parameter, _ in self._groups]
        # Each parameter becomes a view of one vector.
        self._weights = torch.nn.utils.parameters_to_vector(self._parameters).detach()
        torch.nn.utils.vector_to_parameters(self._weights, self._parameters)
        self._momentum = self._spread(lambda its: its.get("betas", [its.get("momentum", 0)])[0])
        self._decay = self._spread(lambda its: 0 if _is_decoupled(its) else its["weight_decay"])
        self._steps: list[_Step] = []
        self._marked: dict[int, Tensor] = {}
        for epoch, seed in enumerate(torch.randint(2**31, (max(marks),)).tolist(), start=1):
            before, (loss, gradients) = self._weights.clone(), self._training_gradients(seed)
            for parameter, gradient in zip(self._parameters, gradients, strict=True):
                parameter.grad = gradient.contiguous()
            flat = _flatten(gradients)
            self._optimizer.step()
            shrink = self._spread(lambda its: 1 - its["lr"] * its["weight_decay"] * _is_decoupled(its))
            self._steps.append(_Step(before, flat, seed, self._read_gain(epoch), shrink))
            learner.end_epoch(loss)
            if epoch in marks:
                self._marked[epoch] = self._weights.clone()

    def edge_gradient(
        self, harm: Callable[[Tensor, int], Tensor], relaxed: Callable[[], Tensor], amount: Tensor
    ) -> Tensor:
        """Return the gradient in `amount` of the sum of `harm(logits, epoch)` over the marks.

        `relaxed` gives the model's logits with its current weights, differentiable in `amount`.
        """
        model, total, adjoints = self._learner.model, torch.zeros_like(amount), {}
        model.eval()
        for epoch, weights in self._marked.items():
            self._weights.copy_(weights)
            direct, *rest = _gradients(harm(relaxed(), epoch), [amount, *self._parameters])
            total, adjoints[epoch] = total + direct, _flatten(rest)
        windows = list(self._walk_back(adjoints))
        model.train()
        for step, direction in windows:
            width = _width(step.weights, direction)
            for sign in (1, -1):
                self._weights.copy_(step.weights + sign * width * direction)
                with fork_seed(step.seed):
                    loss = self._learner.fit_loss(relaxed()) + self._learner.penalty()
                total += sign / (2 * width) * _gradients(loss, [amount])[0]
        return total

    def _walk_back(self, adjoints: dict[int, Tensor]) -> Iterator[tuple[_Step, Tensor]]:
        """Yield the step in the middle of each window of steps, and the sum of the window's v_t."""
        count = len(self._steps)
        # The first steps change most, and get a window of their own.
        starts = {count * number // WINDOWS for number in range(WINDOWS)} | {count // (3 * WINDOWS)}
        adjoint, direction, summed = torch.zeros(3, len(self._weights))
        end = count
        for index, step in reversed(list(enumerate(self._steps))):
            adjoint = adjoint + adjoints.get(index + 1, 0)
            direction = self._momentum * direction - step.gain * adjoint
            summed = summed + direction
            if index in starts:
                yield self._steps[(index + end) // 2], summed
                summed, end = torch.zeros_like(summed), index
            if index:
                width = _width(step.weights, direction)
                self._weights.copy_(step.weights + width * direction)
                curvature = (_flatten(self._training_gradients(step.seed)[1]) - step.gradient) / width
                adjoint = step.shrink * adjoint + curvature + self._decay * direction

    def _training_gradients(self, seed: int) -> tuple[float, tuple[Tensor, ...]]:
        """Return the loss and its gradients. The same seed gives the same dropout."""
        state = torch.get_rng_state()
        torch.default_generator.manual_seed(seed)
        if not self._learner.model.training:
            self._learner.model.train()
        loss = self._learner.loss()
        torch.set_rng_state(state)
        return float(loss.detach()), _gradients(loss, self._parameters)

    def _read_gain(self, epoch: int) -> Tensor:
        """Return how far the step that was just taken moved each weight for a unit of momentum."""

        def rate(group: dict) -> float:
            first = group.get("betas", [0])[0]
            return group["lr"] * (1 - first) / (1 - first**epoch) * (1 - group.get("dampening", 0))

        gain = self._spread(rate)
        moment = next(its for kind, its in _SCALES.items() if isinstance(self._optimizer, kind))
        if moment is None:
            return gain
        key, power = moment
        scale = _flatten([self._optimizer.state[its][key] for its in self._parameters])
        if key == "exp_avg_sq":
            scale /= 1 - self._optimizer.param_groups[0]["betas"][1] ** epoch
        scale = scale**power
        return gain / (scale + DAMPING * scale.square().mean().sqrt() + 1e-12)

    def _spread(self, option: Callable[[dict], float]) -> Tensor:
        """Return an option of the parameter groups for each weight, or as one number if all agree."""
        values = [float(option(group)) for _, group in self._groups]
        if len(set(values)) == 1:
            return torch.tensor(values[0])
        return torch.tensor(values).repeat_interleave(torch.tensor([its.numel() for its in self._parameters]))


def _is_decoupled(group: dict) -> bool:
    return bool(group.get("decoupled_weight_decay"))


def _gradients(loss: Tensor, inputs: list[Tensor]) -> tuple[Tensor, ...]:
    if not loss.requires_grad:
        return tuple(map(torch.zeros_like, inputs))
    return torch.autograd.grad(loss, inputs, materialize_grads=True)


def _flatten(tensors: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
    return torch.cat([its.reshape(-1) for its in tensors])


def _width(weights: Tensor, direction: Tensor) -> float:
    return WIDTH * max(float(weights.norm()), 1.0) / max(float(direction.norm()), 1e-20)
