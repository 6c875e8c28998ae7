import copy
import pickle

import numpy as np
import pytest

import jlann
from jlann._collection import persist
from jlann._file import container


@pytest.fixture(scope="module")
def full(corpus):
    """An index that has every array which a file can have."""
    encoder = jlann.FixedDimEncoder(24, 3, repetitions=2, bits=2, reduce_to=8, centre=np.full(24, 0.01))
    index = jlann.MultiVectorIndex.build(corpus.documents[:1100], ids=map(str, range(1100)), _encoder=encoder)
    index.calibrate(corpus.queries[:50])
    index.upsert(corpus.queries[:5], ["0", "1", "a", "b", "名前"])
    return index


def test_a_saved_or_pickled_index_is_the_same(corpus, built, full, tmp_path):
    small = jlann.MultiVectorIndex.build(corpus.documents[:9], ids=range(-9, 0), storage="int8")
    for index in (built, full, small, jlann.MultiVectorIndex(24, _encoder=jlann.FixedDimEncoder(24))):
        index.save(path := tmp_path / "my índex")
        for other in (jlann.load(path), jlann.load(path, mmap=False), pickle.loads(pickle.dumps(index))):
            np.testing.assert_equal(*(tuple(x.search(corpus.queries[:20], recall=0.6)) for x in (index, other)))
            assert {**other.info(), "index_bytes": 0} == {**index.info(), "index_bytes": 0}
            (added,) = other.add(corpus.queries[9], "new" if index is full else None)
            other.save(changed := tmp_path / "changed")
            np.testing.assert_array_equal(jlann.load(changed).get(added), other.get(added))


def test_damaged_vectors_are_found_and_never_saved_again(corpus, built, tmp_path):
    built.save(path := tmp_path / "index")
    path.write_bytes(path.read_bytes()[:-4096] + b"\xff" * 4096)
    for call in (
        lambda: jlann.load(path, mmap=False),
        lambda: jlann.load(path).save(tmp_path / "copy"),
        lambda: jlann.load(path).search(corpus.queries[0], recall=1),
    ):
        with pytest.raises(jlann.IndexFileError, match="damaged"):
            call()


def spoilt(facts, arrays):
    """Copies with one fact or array changed, which will get good checksums."""
    for section in (None, "encoder"):
        for name in facts[section] if section else facts:
            for value in (None, -1, 0, 2**40, "sparse", {}):
                changed = copy.deepcopy(facts)
                (changed[section] if section else changed)[name] = value
                yield changed, arrays
    for name in (name for name in arrays if not name.startswith("encodings.")):
        array = np.concatenate(arrays[name]) if isinstance(arrays[name], list) else arrays[name]
        yield facts, {key: value for key, value in arrays.items() if key != name}
        for value in (array[:0], array[:-1], array[::-1], array * 2, array.astype(np.int16)):
            yield facts, {**arrays, name: value}


def test_a_file_that_lies_is_refused_or_works(corpus, full, tmp_path):
    outcomes = []
    for facts, arrays in spoilt(*persist.flatten(full._TYPE, full._collection.snapshot)):
        with open(path := tmp_path / "index", "wb") as file:
            file.write(container.to_bytes(facts, arrays))
        try:
            index = jlann.load(path, mmap=False)
            outcomes.append({len(index.search(corpus.queries[0], recall=recall).ids) for recall in (0.5, 1)})
        except jlann.IndexFileError:
            outcomes.append(None)
    assert outcomes.count(None) > outcomes.count({10}) == len(outcomes) - outcomes.count(None)
