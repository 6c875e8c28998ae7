"""The layers of a BERT-like encoder in numpy, so that making a set needs no deep-learning framework."""

from typing import ClassVar

import numpy as np

HEADS = 12
BATCH_TOKENS = 1024  # keeps a batch's activations in the cache


def _softmax(scores: np.ndarray) -> np.ndarray:
    powers = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return powers / powers.sum(axis=-1, keepdims=True)


def gelu(x: np.ndarray) -> np.ndarray:
    """The tanh form: x/2 · (1 + tanh(√(2/π) (x + 0.044715 x³)))."""
    return x / 2 * (1 + np.tanh((2 / np.pi) ** 0.5 * x * (1 + 0.044715 * x * x)))


def standardised(x: np.ndarray, epsilon: float) -> np.ndarray:
    return (x - x.mean(axis=-1, keepdims=True)) / np.sqrt(x.var(axis=-1, keepdims=True) + epsilon)


def attention(queries: np.ndarray, keys: np.ndarray, values: np.ndarray, bias: np.ndarray | float = 0) -> np.ndarray:
    """From three arrays of (texts, heads, tokens, width of a head) to one of (texts, tokens, width)."""
    texts, _, tokens, width = queries.shape
    weights = _softmax(queries @ keys.transpose(0, 1, 3, 2) / width**0.5 + bias)
    return (weights @ values).transpose(0, 2, 1, 3).reshape(texts, tokens, -1)


class Transformer:
    """Each method takes the name that its weights start with, and an array of (texts, tokens, width)."""

    epsilon: ClassVar[float]
    weights: dict[str, np.ndarray]

    def linear(self, name: str, x: np.ndarray) -> np.ndarray:
        product = x.reshape(-1, x.shape[-1]) @ self.weights[f"{name}.weight"].T
        return (product + self.weights[f"{name}.bias"]).reshape(*x.shape[:-1], -1)

    def heads(self, name: str, x: np.ndarray) -> np.ndarray:
        return self.linear(name, x).reshape(*x.shape[:2], HEADS, -1).transpose(0, 2, 1, 3)

    def normalise(self, name: str, x: np.ndarray) -> np.ndarray:
        standard = standardised(x, self.epsilon)
        return standard * self.weights[f"{name}.LayerNorm.weight"] + self.weights[f"{name}.LayerNorm.bias"]

    def feed_forward(self, name: str, x: np.ndarray) -> np.ndarray:
        hidden = gelu(self.linear(f"{name}.intermediate.dense", x))
        return self.normalise(f"{name}.output", x + self.linear(f"{name}.output.dense", hidden))
