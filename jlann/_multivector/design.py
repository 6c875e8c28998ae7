"""Choosing the encoder for a data set: the one that takes the least counted work, within the memory allowed."""

import math
from collections.abc import Iterator

import numpy as np

from jlann._multivector.candidates import Encodings
from jlann._multivector.documents import Documents
from jlann._multivector.encoder import FixedDimEncoder
from jlann._multivector.sample import SetSample

_LARGEST = 10_240  # MUVERA's usual size
_BYTES_A_NUMBER = 1.6  # in the index of encodings: one for the number, and the rest for codes and buckets
_ROOM = 0.25  # for that index, as a share of the stored vectors' bytes
_K, _RECALL = 10, 0.95  # the search whose work is counted
_QUERIES = 200  # of the sample, on which each encoder is tried
_RIVALS = 4000  # random documents, among which a true neighbour's rank is estimated

# Work is counted in bytes read from memory.
_PRODUCT = 0.25  # a multiply-add
_SCAN = 0.05  # a number of an encoding: one bit, in the share of the buckets that are visited


def choose(documents: Documents, sample: SetSample, rng: np.random.Generator) -> FixedDimEncoder:
    queries, hidden = sample.queries[:_QUERIES], sample.hidden[-1][:_QUERIES]
    truth = sample.truth(sample.hidden[-1], _K)[0][:_QUERIES]
    rivals = np.sort(rng.choice(len(documents), min(len(documents), _RIVALS), replace=False))
    query_numbers = sample.length * documents.vectors.dim
    rerank = documents.vectors.nbytes / len(documents) + _PRODUCT * query_numbers * documents.mean_size
    options = list(_options(documents, rng))
    best, least = options[0], math.inf
    for encoder in options:
        projected = encoder._repetitions * (encoder._bits + (encoder._reduce_to or 0))
        work = _PRODUCT * query_numbers * projected + _SCAN * encoder.size * len(documents)
        if work < least:  # or it has lost already, and need not be tried
            ranks = _ranks(encoder, documents, queries, hidden, truth, rivals)
            work += (_K + float(np.quantile(ranks, _RECALL))) * (rerank + 2 * encoder.size)
        if work < least:
            best, least = encoder, work
    return best


def _options(documents: Documents, rng: np.random.Generator) -> Iterator[FixedDimEncoder]:
    """Pooled sets first, then a few whole blocks, then many projected ones."""
    vectors = documents.vectors
    dim = documents.vectors.dim
    seed = int(rng.integers(2**63))
    centre = vectors.take(rng.integers(len(vectors), size=2000)).mean(axis=0, dtype=np.float64)
    room = min(int(_ROOM * vectors.nbytes / len(documents) / _BYTES_A_NUMBER), _LARGEST)
    for rescale in (True, False):
        yield FixedDimEncoder(dim, seed, repetitions=1, bits=0, reduce_to=None, rescale=rescale)
    for size in (room // 4, room):
        for bits, width in ((2, dim), (3, min(32, dim)), (5, min(16, dim))):
            if repetitions := size // (width << bits):
                whole = width == dim
                reduce_to = None if whole else width
                yield FixedDimEncoder(
                    dim, seed, repetitions=repetitions, bits=bits, reduce_to=reduce_to, centre=centre, rescale=whole
                )


def _ranks(
    encoder: FixedDimEncoder,
    documents: Documents,
    queries: list[np.ndarray],
    hidden: list[np.ndarray],
    truth: np.ndarray,
    rivals: np.ndarray,
) -> np.ndarray:
    """For each true neighbour, about how many other documents have a higher estimate, going by the random `rivals`."""
    encoded, rows = encoder.encode_queries(queries), np.union1d(rivals, truth)
    source = Encodings(encoder, documents, rows)
    scores = np.hstack([encoded @ source[at : at + 256].T for at in range(0, len(rows), 256)])
    ranks = []
    for score, skip, true in zip(scores, hidden, truth, strict=True):
        others = np.sort(
            score[rows.searchsorted(np.setdiff1d(rivals, np.concatenate([skip, true]), assume_unique=True))]
        )
        ranks.append(len(others) - others.searchsorted(score[rows.searchsorted(true)], "right"))
    return np.array(ranks) * len(documents) / len(rivals)
