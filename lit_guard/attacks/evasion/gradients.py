"""Finds a way to a useful gradient of a model that may hide it, by trying each way on the real model."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from lit_guard._utils.console import silence
from lit_guard._utils.resource_errors import explain_resource_error
from lit_guard.attacks.adaptive.block import Block
from lit_guard.attacks.adaptive.probing import describes_itself
from lit_guard.attacks.adaptive.trust import PairTrust
from lit_guard.attacks.common.edge_weights import add_edge_weights
from lit_guard.attacks.evasion.ascent import Relaxation, ascend
from lit_guard.attacks.evasion.oracle import own_randomness
from lit_guard.attacks.evasion.problem import Problem
from lit_guard.attacks.evasion.proposals import Neighbourhoods
from lit_guard.defenses.base import Defense, Relaxed
from lit_guard.defenses.victim import Victim

_TRIAL_STEPS, _TRIAL_STEP_SIZE = 5, 0.4
#: A model hides its gradient if the plain way does less than this share of the best way's harm.
_CLEARLY_WEAKER = 0.7
_CHECKED_PAIRS = 2000
#: Whether the weights go straight to the layers, whether the scores are read before the end, and the words for that.
_WAYS = (
    (False, False, None),
    (True, False, "at the layers' own edge weights"),
    (False, True, "from before the output's last steps"),
    (True, True, "at the layers' own edge weights, and from before the output's last steps"),
)
_ROUNDINGS = frozenset({"round", "floor", "ceil", "trunc", "sign"})


class Gradient(NamedTuple):
    """A relaxation of the model itself, and where it takes the gradient if the plain one is of no use."""

    relaxation: Relaxation
    detour: str | None


def find_gradient(problem: Problem, victim: Victim, near: Neighbourhoods) -> Gradient | None:
    """Return the plainest relaxation that does about as much harm as any in a short trial. Seed torch first."""
    trust = _find_trust(victim)
    draw = None if trust.trusts_all else trust.draw
    found = [
        Gradient(Relaxation(scores, trust, draw), detour)
        for scores, detour in _usable_relaxations(problem, victim, trust)
    ]
    if len(found) < 2:
        return next(iter(found), None)
    harms = [
        problem.harm(ascend(problem, its.relaxation, near, _TRIAL_STEPS, None, _TRIAL_STEP_SIZE))
        for its in found
    ]
    best = next(its for its, harm in zip(found, harms, strict=True) if harm >= max(harms) - 0.01)
    is_plain_usable = found[0].detour is None and harms[0] >= _CLEARLY_WEAKER * max(harms)
    return best._replace(detour=None) if is_plain_usable else best


def _find_trust(victim: Victim) -> PairTrust:
    try:
        return PairTrust(victim.defense, victim.graph)
    except Exception as error:  # `prepare` may need the validation labels, which a probe lacks
        if describes_itself(victim.defense) or explain_resource_error(error):
            raise
        return PairTrust(Defense(), victim.graph)


def _usable_relaxations(
    problem: Problem, victim: Victim, trust: PairTrust
) -> Iterator[tuple[Relaxed, str | None]]:
    """Yield the relaxations that pass a gradient on the clean graph, but none that passes the same as another."""
    block, seen = Block(victim.graph, 1), list[Tensor]()
    # A model may pass a gradient to its edges and none to new ones.
    block.refill(victim.graph.pair_keys(trust.draw(_CHECKED_PAIRS)))
    for at_layers, inner, detour in _WAYS:
        amount = torch.full_like(block.amount, 0.01, requires_grad=True)
        try:
            with silence(), own_randomness():
                scores = _relax(victim, at_layers, inner)
                torch.default_generator.manual_seed(0)  # so that a random model's gradients can be compared
                margins = problem.objective.margins(scores(*block.edges(amount, trust)))
                (gradient,) = torch.autograd.grad(margins.sum(), amount)
        except Exception as error:  # a model may fail in any way on weights that it was not written for
            if explain_resource_error(error):
                raise
            continue
        gradient = F.normalize(gradient.nan_to_num(0, 0, 0).double(), dim=0, eps=1e-300)
        if gradient.any() and not any(gradient @ other > 0.99 for other in seen):
            seen.append(gradient)
            yield scores, detour


def _relax(victim: Victim, at_layers: bool, inner: bool) -> Relaxed:
    model = add_edge_weights(victim.model, victim.prepared, at_layers)
    scores = replace(victim, model=model, defense=Defense() if at_layers else victim.defense).relaxed()
    if at_layers:
        scores = _StraightThrough()(scores)
    return _InnerScores(scores, model, victim.logits) if inner else scores


class _StraightThrough(TorchFunctionMode):
    """Gives roundings the gradient of the identity (Athalye et al. 2018)."""

    def __call__(self, scores: Relaxed) -> Relaxed:
        def run(*edges: Tensor) -> Tensor:
            with self:
                return scores(*edges)

        return run

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        out = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") in _ROUNDINGS and args and args[0].requires_grad:
            return args[0] + (out - args[0]).detach()
        return out


class _InnerScores:
    """The output of the first submodule that already predicts what the model does.

    It comes before whatever saturates, rounds or detaches the scores.
    """

    def __init__(self, scores: Relaxed, model: nn.Module, clean: Tensor) -> None:
        self._scores, self._model, self._clean = scores, model, clean
        self._index: int | None = None

    def __call__(self, *edges: Tensor) -> Tensor:
        outputs: list[Tensor] = []

        def keep(_: nn.Module, __: Any, out: Any) -> None:
            if isinstance(out, Tensor) and out.dim() == 2 and out.is_floating_point():
                logits = F.pad(out, (1, 0)) if out.size(1) == 1 else out
                if logits.shape == self._clean.shape:
                    outputs.append(logits.float().clone())

        with ExitStack() as hooks:
            for module in self._model.modules():
                hooks.enter_context(module.register_forward_hook(keep))
            self._scores(*edges)
        if self._index is None:
            agreements = [
                float((its.argmax(1) == self._clean.argmax(1)).float().mean()) * its.requires_grad
                for its in outputs
            ]
            self._index = next(i for i, its in enumerate(agreements) if its >= 0.97 * max(agreements))
        return outputs[self._index]
