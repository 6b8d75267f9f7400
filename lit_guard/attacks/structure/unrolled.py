"""Mettack's inner training, and its reverse pass written by hand.

The surrogate's logits on the m training nodes are ZW₁W₂, with Z = (Â²X)[train]. Every gradient of W₁ has the
form Zᵀ(·), so the steps run on Y = (ZW₁)ᵀ, which is only 16 × m, and need Z only as K = ZZᵀ. The arrays are
so small that the cost is the number of calls, which is why this is NumPy and not autograd.
"""

import numpy as np

STEPS = 100
LEARNING_RATE = 0.1
MOMENTUM = 0.9


def softmax(logits: np.ndarray) -> np.ndarray:
    """Softmax over the first axis. The lower bound keeps later products out of the slow subnormal range."""
    raised = np.exp(np.maximum(logits - logits.max(0), -40))
    raised /= raised.sum(0)
    return raised


class UnrolledTraining:
    """SGD with momentum from the weights `first` [D, h] and `second` [h, C], on `inputs` Z [m, D].

    Attributes:
        first: The trained W₁. `second` is the trained W₂.
    """

    def __init__(self, inputs: np.ndarray, labels: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        self._inputs, self._initial_first = inputs, first
        size, dtype = len(inputs), inputs.dtype
        self._kernel = inputs @ inputs.T if size <= 2 * inputs.shape[1] else None
        one_hot = np.eye(second.shape[1], dtype=dtype)[:, labels]
        # How much of each step's gradient the final weights hold, through the momentum.
        remaining = np.arange(STEPS, 0, -1)
        self._shares = (-LEARNING_RATE * (1 - MOMENTUM**remaining) / (1 - MOMENTUM)).astype(dtype)

        self._tape = []
        hidden = first.T @ inputs.T
        hidden_velocity, second_velocity = np.zeros_like(hidden), np.zeros_like(second)
        for _ in range(STEPS):
            probabilities = softmax(second.T @ hidden)
            error = (probabilities - one_hot) / size
            spread = self._times_kernel(error)
            self._tape.append((hidden, second, probabilities, error, spread))
            hidden_velocity = MOMENTUM * hidden_velocity + second @ spread
            second_velocity = MOMENTUM * second_velocity + hidden @ error.T
            hidden = hidden - LEARNING_RATE * hidden_velocity
            second = second - LEARNING_RATE * second_velocity

        self._errors = np.concatenate([step[3] for step in self._tape])
        seconds = np.stack([step[1] for step in self._tape], axis=1) * self._shares[:, None]
        self._coefficients = seconds.reshape(len(second), -1) @ self._errors
        self.first = first + (self._coefficients @ inputs).T
        self.second = second

    def _times_kernel(self, values: np.ndarray) -> np.ndarray:
        return values @ self._inputs @ self._inputs.T if self._kernel is None else values @ self._kernel

    def input_gradient(self, d_first: np.ndarray, d_second: np.ndarray) -> np.ndarray:
        """The gradient in Z of a loss, from its gradients in the trained weights. `d_x` is ∂loss/∂x."""
        inputs = self._inputs
        d_coefficients = d_first.T @ inputs.T
        d_hidden = np.zeros_like(d_coefficients)
        d_hidden_velocity, d_second_velocity = np.zeros_like(d_hidden), np.zeros_like(d_second)
        d_spreads = []
        for share, (hidden, second, probabilities, error, spread) in zip(
            self._shares[::-1], reversed(self._tape), strict=True
        ):
            d_hidden_velocity = MOMENTUM * d_hidden_velocity - LEARNING_RATE * d_hidden
            d_second_velocity = MOMENTUM * d_second_velocity - LEARNING_RATE * d_second
            d_update = share * d_coefficients
            d_spreads.append(second.T @ d_hidden_velocity)
            d_error = self._times_kernel(d_spreads[-1]) + d_second_velocity.T @ hidden + second.T @ d_update
            d_error -= (probabilities * d_error).sum(0)
            d_logits = probabilities * d_error / len(inputs)
            d_second = d_second + d_hidden_velocity @ spread.T + d_update @ error.T + hidden @ d_logits.T
            d_hidden += d_second_velocity @ error + second @ d_logits

        d_spread = np.concatenate(d_spreads[::-1])
        if self._kernel is None:
            through_kernel = self._errors.T @ (d_spread @ inputs) + d_spread.T @ (self._errors @ inputs)
        else:
            d_kernel = self._errors.T @ d_spread
            through_kernel = (d_kernel + d_kernel.T) @ inputs
        direct = (
            np.concatenate([self._coefficients, d_hidden]).T @ np.hstack([d_first, self._initial_first]).T
        )
        return through_kernel + direct
