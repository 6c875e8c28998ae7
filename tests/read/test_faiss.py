"""faiss indexes as input."""

import gzip
import warnings

import faiss
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlann

X = np.random.default_rng(0).normal(size=(200, 8)).astype(np.float32)
IDS = np.random.default_rng(1).permutation(10**6)[:200] * 10**6
GONE = np.arange(200) % 7 == 2


@pytest.fixture(autouse=True)
def one_thread():
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    yield
    faiss.omp_set_num_threads(threads)


def filled(recipe, ids=None, metric=faiss.METRIC_L2):
    index = faiss.index_factory(8, recipe, metric)
    index.train(X)
    index.add(X) if ids is None else index.add_with_ids(X, ids)
    return index


def moved(old, path):
    """The index from the object, which must equal that from the file, and the notes."""
    (faiss.write_index_binary if isinstance(old, faiss.IndexBinary) else faiss.write_index)(old, str(path / "old"))
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        new, from_file = jlann.Index.build(old), jlann.Index.build(path / "old")
    assert_array_equal(new.ids, from_file.ids)
    assert_array_equal(new.get(new.ids), from_file.get(new.ids))
    assert new.metric == from_file.metric
    return new, " ".join(str(note.message) for note in notes)


@pytest.mark.parametrize("wrapper", ["", "IDMap,", "IDMap2,"])
@pytest.mark.parametrize("transform", ["", "RR8,", "PCA8,"])
@pytest.mark.parametrize("kind", ["Flat", "IVF4,Flat", "HNSW8", "IVF4,SQ4,RFlat", "HNSW8,SQ8,Refine(Flat)"])
def test_rows_come_with_their_ids(tmp_path, wrapper, transform, kind):
    old = filled(wrapper + transform + kind, IDS if wrapper else None)
    ids, kept = IDS if wrapper else np.arange(200), np.ones(200, bool)
    for _ in range(2):
        new, notes = moved(old, tmp_path)
        assert (new.metric, new.ids.tolist()) == ("l2", ids.tolist())
        assert_allclose(new.get(ids), X[kept], atol=1e-5 if transform else 0, rtol=0)
        assert ("only once" in notes) == bool(notes) == (bool(wrapper) and "IVF" in kind and not kept.all())
        if kind not in ("Flat", "IVF4,Flat") or not kept.all():  # faiss removes from no others
            break
        old.remove_ids(ids[GONE])
        kept = ~GONE
        ids = np.arange(kept.sum()) if kind == "Flat" and not wrapper else ids[kept]  # a flat index numbers them again


def test_inverted_lists_with_ids_of_their_own_after_many_changes(tmp_path):
    old = filled("IVF4,Flat", IDS, faiss.METRIC_INNER_PRODUCT)
    old.remove_ids(IDS[:50])
    old.add_with_ids(X[:20], IDS[:20])
    old.remove_ids(IDS[:10])
    new, notes = moved(old, tmp_path)
    rows = [*range(10, 20), *range(50, 200)]
    assert (new.metric, len(new), notes) == ("ip", 160, "")
    assert_array_equal(new.get(IDS[rows]), X[rows])
    assert jlann.Index.build(old, "cosine").metric == "cosine"
    old.add_with_ids(X[:1], IDS[-1:])
    with pytest.raises(ValueError, match="is given twice"):
        jlann.Index.build(old)


@pytest.mark.parametrize("recipe", ["SQ8", "PQ4x4np", "PQ4x4fs", "IVF4,SQ8", "IVF4,PQ4x4fs", "HNSW8,SQ8", "PCA4,Flat"])
def test_codes_are_decoded_with_a_note(tmp_path, recipe):
    old = filled(f"IDMap,{recipe}", IDS)
    new, notes = moved(old, tmp_path)
    assert "approximat" in notes
    errors = np.linalg.norm(new.get(IDS) - X) / np.linalg.norm(X)
    assert 0 < errors < (0.01 if "SQ8" in recipe else 0.7)


def test_normalised_rows_get_the_metric_cosine(tmp_path):
    old = filled("L2norm,Flat")
    new, notes = moved(old, tmp_path)
    assert new.metric == "cosine" and "length 1" in notes
    assert_array_equal(new.search(3 * X[:9] + 1, 5).ids, old.search(3 * X[:9] + 1, 5)[1])
    assert "neither L2" in moved(filled("Flat", metric=faiss.METRIC_L1), tmp_path)[1]


@pytest.mark.parametrize(
    "recipe", ["LSH", "PCAW8,Flat", "PCA8,L2norm,Flat", "IVF4,FlatDedup", "IVF4,ITQ8,SH1.0", "IVF4,RaBitQfs"]
)
def test_rows_that_are_lost_are_an_error(recipe):
    with pytest.raises(ValueError, match=r"the faiss index.*build from the original vectors"):
        jlann.Index.build(filled(f"IDMap,{recipe}", IDS))


def test_ids_that_faiss_has_muddled_are_an_error():
    old = filled("IDMap,IVF4,Flat", IDS)
    old.remove_ids(IDS[:5])
    old.add_with_ids(X[:5], IDS[:5])
    with pytest.raises(ValueError, match="lost track of which row has which id"):
        jlann.Index.build(old)


@pytest.mark.parametrize("recipe", ["BFlat", "BIVF4", "BHNSW8"])
@pytest.mark.parametrize("wrapper", [None, faiss.IndexBinaryIDMap, faiss.IndexBinaryIDMap2])
def test_bits_have_the_same_neighbours(tmp_path, recipe, wrapper):
    codes = np.random.default_rng(0).integers(256, size=(200, 4), dtype=np.uint8)
    old = inner = faiss.index_binary_factory(32, recipe)
    inner.train(codes)
    (old := wrapper(inner)).add_with_ids(codes, IDS) if wrapper else old.add(codes)
    ids = IDS if wrapper else np.arange(200)
    if wrapper and recipe != "BHNSW8":
        old.remove_ids(faiss.IDSelectorBatch(IDS[GONE]))
        ids, codes = ids[~GONE], codes[~GONE]
    new, _ = moved(old, tmp_path)
    assert (new.metric, new.ids.tolist()) == ("hamming", ids.tolist())
    assert_array_equal(new.get(ids), codes)
    assert_array_equal(new.search(codes[0], 5).distances, np.sort(np.unpackbits(codes ^ codes[0], axis=1).sum(1))[:5])


def test_files_that_are_empty_compressed_or_cut_short(tmp_path):
    for recipe in ("Flat", "IDMap,RR8,IVF4,Flat"):
        empty = faiss.index_factory(8, recipe)
        empty.train(X)
        assert len(moved(empty, tmp_path)[0]) == 0
    data = faiss.serialize_index(filled("IDMap,HNSW8", IDS)).tobytes()
    (tmp_path / "名前.gz").write_bytes(gzip.compress(data))
    assert_array_equal(jlann.read_vectors(tmp_path / "名前.gz")[1], IDS)
    (tmp_path / "cut.faiss").write_bytes(data[:-100])
    with pytest.raises(ValueError, match=r"cut\.faiss is not a readable faiss index"):
        jlann.read_vectors(tmp_path / "cut.faiss")
    faiss.write_index(filled("HNSW8"), str(tmp_path / "bare.faiss"), faiss.IO_FLAG_SKIP_STORAGE)
    with pytest.raises(ValueError, match="saved without its rows"):
        jlann.read_vectors(tmp_path / "bare.faiss")
