import pickle

import numpy as np
import pytest

import jlann


def slow_encoding(encoder, vectors, query, repetitions, bits, reduce_to, centre=0, rescale=False):
    centred, blocks = vectors - np.float32(centre), []
    sides = np.unpackbits(encoder._simhash.encode(centred), axis=1) if bits else np.zeros((len(vectors), 0))
    matrix = encoder._projection.transform(np.eye(encoder.dim)) if reduce_to else None
    assert matrix is None or np.allclose(np.abs(matrix), (repetitions * reduce_to) ** -0.5)
    for r in range(repetitions):
        values = (vectors if query else centred).astype(np.float64)
        values = values @ matrix[:, r * reduce_to : (r + 1) * reduce_to] if reduce_to else values / repetitions**0.5
        for key in range(2**bits):
            differing = (sides[:, r * bits : (r + 1) * bits] != [key >> bit & 1 for bit in range(bits)]).sum(axis=1)
            members = values[differing == 0]
            if query:
                blocks.append(members.sum(axis=0))
            elif not len(members):
                blocks.append(values[differing.argmin()])
            else:
                mean = members.mean(axis=0)
                blocks.append(mean * np.linalg.norm(members, axis=1).mean() / np.linalg.norm(mean) if rescale else mean)
    return np.concatenate(blocks)


@pytest.mark.parametrize(
    "settings",
    [
        {"repetitions": 20, "bits": 5, "reduce_to": 16},
        {"repetitions": 3, "bits": 2, "reduce_to": None, "centre": np.full(24, 0.1)},
        {"repetitions": 1, "bits": 3, "reduce_to": 7, "centre": np.full(24, 0.1), "rescale": True},
        {"repetitions": 1, "bits": 0, "reduce_to": None, "rescale": True},
    ],
)
def test_encodings_are_those_of_the_definition(corpus, settings):
    encoder, sets = jlann.FixedDimEncoder(24, 5, **settings), corpus.draw(8, 3, longest=40)
    for query, encode in ((True, encoder.encode_queries), (False, encoder.encode_documents)):
        expected = [slow_encoding(encoder, vectors, query, **settings) for vectors in sets]
        np.testing.assert_allclose(encode(sets), expected, atol=1e-5)


@pytest.mark.parametrize("bits", [0, 1, 4, 7])
def test_without_projection_the_estimate_never_exceeds_the_chamfer_sum(corpus, bits):
    encoder = jlann.FixedDimEncoder(24, repetitions=4, bits=bits, reduce_to=None)
    documents, queries = corpus.documents[:300], corpus.queries[:30]
    estimates = encoder.encode_queries(queries) @ encoder.encode_documents(documents).T
    sums = -np.array([corpus.distances(documents, query) for query in queries])
    assert (estimates <= sums + 1e-4).all()
    single = [len(document) == 1 for document in documents]
    np.testing.assert_allclose(estimates[:, single], sums[:, single], atol=1e-4)


def test_the_projection_is_unbiased(corpus):
    query, document = corpus.queries[0], corpus.queries[0][:1]
    encoders = [jlann.FixedDimEncoder(24, seed) for seed in range(40)]
    estimates = [e.encode_queries(query) @ e.encode_documents(document) for e in encoders]
    assert np.mean(estimates) == pytest.approx(-corpus.distances([document], query)[0], rel=0.05)


def test_an_encoding_depends_on_its_set_and_the_seed_alone(corpus):
    encoder, sets = jlann.FixedDimEncoder(24), corpus.documents[:250]
    encodings = encoder.encode_documents(sets)
    assert (encodings.shape, encodings.dtype, encoder.encode_queries([]).shape) == ((250, 10_240), "f4", (0, 10_240))
    for other in (jlann.FixedDimEncoder(24, seed=0), pickle.loads(pickle.dumps(encoder))):
        np.testing.assert_array_equal(other.encode_documents(sets[-1].tolist()), encodings[-1])
    assert not np.array_equal(jlann.FixedDimEncoder(24, seed=1).encode_documents(sets[-1]), encodings[-1])


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"bits": 13}, ValueError, "bits must be from 0 to 12"),
        ({"repetitions": 10**9}, ValueError, "may have up to"),
        ({"reduce_to": 1.5}, TypeError, "reduce_to"),
        ({"centre": [0, 0]}, ValueError, r"shape \(3,\)"),
        ({"centre": [0, np.nan, 0]}, ValueError, "centre: nan in column 1"),
        ({"rescale": "no"}, TypeError, "rescale"),
    ],
)
def test_bad_settings_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        jlann.FixedDimEncoder(3, **settings)
