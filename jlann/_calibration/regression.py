"""Teaching the stopping rule: a logistic regression of the share of neighbours still missing on a round's features."""

import numpy as np

from jlann._base import memory
from jlann._calibration.traces import Traces
from jlann._simd import FloatRows, Floats, kernel, load, splat, store
from jlann._stages.stop.rule import FEATURES, NO_RULE, Rule, log_odds

_EXAMPLES = 8  # rounds to learn from for each traced query: more take longer, and teach little more
_COMPLETE = 0.35  # how often a round that lacks nothing is drawn, against one that does; most rounds lack nothing
_RIDGE = 0.1, 1.0  # on the linear and the quadratic weights of standardised features
_STEPS = 20  # of Newton's method, at most
_CONVERGED = 0.002  # twice the share of the loss that a further step promises to take off
_PAIRS = np.triu_indices(FEATURES)
_TERMS = 1 + FEATURES + len(_PAIRS[0])


def learn_rule(traces: list[Traces], rng: np.random.Generator) -> Rule:
    asked = [~np.isnan(some.features[:, :, 0]) for some in traces]
    y = np.concatenate([some.missing(some.size)[at] for some, at in zip(traces, asked, strict=True)])
    if not len(y):  # every search ended by itself
        return NO_RULE
    chances = np.where(y > 0, 1, _COMPLETE)
    chances = np.minimum(chances * _EXAMPLES * sum(map(len, asked)) / chances.sum(), 1)
    drawn = rng.random(len(y)) < chances
    by_trace = np.split(drawn, np.cumsum([np.count_nonzero(at) for at in asked])[:-1])
    x = np.concatenate([some.features[at][kept] for some, at, kept in zip(traces, asked, by_trace, strict=True)])
    y, weights = y[drawn], 1 / chances[drawn]

    low, high = np.quantile(x, [0.001, 0.999], axis=0).astype(np.float32)
    mean, spread = x.mean(axis=0), x.std(axis=0) + np.float32(0.05)
    solution = _logistic_regression(_terms((x.clip(low, high) - mean) / spread), y, weights / weights.mean())

    quadratic = np.zeros((FEATURES, FEATURES))
    quadratic[_PAIRS] = solution[1 + FEATURES :]
    quadratic /= np.outer(spread, spread)
    linear = solution[1 : 1 + FEATURES] / spread - ((quadratic + quadratic.T) * mean).sum(axis=1)
    bias = solution[0] - (solution[1 : 1 + FEATURES] * mean / spread).sum() + (quadratic * np.outer(mean, mean)).sum()
    return Rule.of(memory.aligned(np.vstack([low, high, linear, quadratic]), np.float32), float(bias))


def scores(rule: Rule, traces: Traces) -> np.ndarray:
    """queries × rounds: the rule's log-odds, or infinity where it could not be asked."""
    features, out = traces.features.reshape(-1, FEATURES).copy(), np.empty(traces.features.shape[:2], np.float32)
    _score(rule, features, out)
    return np.where(np.isnan(traces.features[:, :, 0]), np.inf, out)


def _terms(x: np.ndarray) -> np.ndarray:
    """A constant, the features and their products, padded for `_add_products`."""
    terms = np.zeros((len(x), memory.round_up(_TERMS, 32)), np.float32)
    terms[:, 0], terms[:, 1 : 1 + FEATURES], at = 1, x, 1 + FEATURES
    for i in range(FEATURES):  # in the order of _PAIRS
        np.multiply(x[:, i:], x[:, i, None], out=terms[:, at : at + FEATURES - i])
        at += FEATURES - i
    return terms


def _logistic_regression(terms: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Newton's method, without BLAS, which would start threads and take memory of its own."""
    size = terms.shape[1]
    ridge = np.r_[1e-3, np.full(FEATURES, _RIDGE[0]), np.full(size - FEATURES - 1, _RIDGE[1])]

    def loss_at(solution: np.ndarray) -> tuple[float, np.ndarray]:
        odds = np.einsum("ij,j->i", terms, solution.astype(np.float32)).astype(np.float64)
        return (weights * (np.logaddexp(0, odds) - y * odds)).sum() + (ridge * solution**2).sum() / 2, odds

    solution = np.zeros(size)
    solution[0] = np.log(np.average(y, weights=weights) + 1e-4)
    loss, odds = loss_at(solution)
    for _ in range(_STEPS):
        chances, hessian = 1 / (1 + np.exp(-odds.clip(-30, 30))), np.zeros((size, size), np.float32)
        _add_products(terms, (weights * chances * (1 - chances)).astype(np.float32), hessian)
        gradient = np.einsum("i,ij->j", (weights * (y - chances)).astype(np.float32), terms) - ridge * solution
        damping = np.diag(ridge + 1e-5 * hessian.diagonal())  # more than float32 can have lost
        step = _solved(np.triu(hessian) + np.triu(hessian, 1).T + damping, gradient)
        promise = (gradient * step).sum()  # a step that gains little may have overshot, so this judges convergence
        for length in 0.5 ** np.arange(12):
            if (tried := loss_at(solution + length * step))[0] < loss - 0.2 * length * promise:
                solution, (loss, odds) = solution + length * step, tried
                break
        if promise < _CONVERGED * loss:
            break
    return solution[:_TERMS]


def _solved(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Gauss–Jordan elimination, which needs no pivoting for a positive definite matrix."""
    system = np.column_stack([matrix, vector])
    for i in range(len(vector)):
        row = system[i, i:] / system[i, i]
        system[:, i:] -= np.outer(system[:, i], row)
        system[i, i:] = row
    return system[:, -1]


@kernel
def _add_products(terms: FloatRows, weights: Floats, out: FloatRows) -> None:
    """out[a, b] += Σ weight · terms[a] · terms[b], for at least the upper triangle. 64 examples stay in the cache."""
    for first in range(0, len(terms), 64):
        for a in range(0, len(out), 2):
            for b in range(a & -32, len(out), 32):
                upper = lower = splat(np.float32(0), 32)
                for i in range(first, min(first + 64, len(terms))):
                    weighted = load(terms[i], b, 32) * weights[i]
                    upper += weighted * terms[i, a]
                    lower += weighted * terms[i, a + 1]
                store(out[a], b, load(out[a], b, 32) + upper)
                store(out[a + 1], b, load(out[a + 1], b, 32) + lower)


@kernel
def _score(rule: Rule, features: FloatRows, out: Floats) -> None:
    for i in range(len(features)):
        out[i] = log_odds(rule, features[i])
