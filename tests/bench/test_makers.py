import gzip
import json
import struct

import h5py
import numpy as np
import pytest
import scipy.fft

from bench import sets
from bench.makers import fashion_mnist, gcide, glove, mpnet, phash, photosift, wordnet


def test_fashion_mnist_is_written_from_an_unpacked_package(data_folder):
    folder = data_folder / "raw/dataset-fashion-mnist/usr/share/datasets/fashion-mnist"
    folder.mkdir(parents=True)
    images = np.random.default_rng(0).integers(256, size=(125, 784), dtype=np.uint8)
    for part, pixels in (("train", images[5:]), ("t10k", images[:5])):
        content = struct.pack(">4I", 0x803, len(pixels), 28, 28) + pixels.tobytes()
        (folder / f"{part}-images-idx3-ubyte.gz").write_bytes(gzip.compress(content))
    fashion_mnist.make()
    with h5py.File(data_folder / "fashion-mnist-784-euclidean.hdf5") as file:
        true = np.linalg.norm(images[5:] - images[2].astype(float), axis=1)
        assert file.attrs["distance"] == "euclidean"
        assert np.array_equal(file["train"], images[5:])
        assert np.array_equal(file["neighbors"][2], np.argsort(true)[:100])
        assert np.allclose(file["distances"][2], np.sort(true)[:100])


def test_passages_lose_markup_and_short_clauses():
    text = "Cat \\Cat\\, n. [AS. cat.] A small {tame} beast; a whip. It's kept indoors\n\nA small tame beast"
    assert gcide.passages(text) == ["A small tame beast", "It's kept indoors"]


def test_glove_drops_the_packages_own_numbers(data_folder, monkeypatch):
    monkeypatch.setattr(glove, "QUERIES", 3)
    (folder := data_folder / "raw" / glove.PACKAGE / "package").mkdir(parents=True)
    vectors = {f"word{i}": [i + 1] * 100 + [-1, -1] for i in range(10)}
    (folder / f"{glove.PACKAGE}.json").write_text(json.dumps({"words": list(vectors), "vectors": vectors}))
    glove.make()
    with h5py.File(data_folder / "glove6b-100-angular.hdf5") as file:
        assert (file["train"].shape, file["test"].shape) == ((7, 100), (3, 100))
        assert sorted(np.vstack([file["train"], file["test"]]).mean(axis=1)) == list(range(1, 11))


def test_only_common_words_are_looked_up():
    assert sorted(gcide.chosen_words(["The cat sat"] * 4 + ["the dog sat"])) == ["sat", "the"]


def test_mpnets_position_biases_are_exact_nearby_and_coarse_far_away():
    classes = mpnet.offset_classes(200)
    assert classes[[0, 1, 7, 8, 11, 12, 15, 16, 23, 199], 0].tolist() == [0, 1, 7, 8, 8, 9, 9, 10, 11, 15]
    assert np.array_equal(classes[0, 1:], classes[1:, 0] + 16)


def test_distinct_rows():
    rows = np.array([[200, 1], [3, 9], [200, 1], [3, 2]], np.uint8)
    assert photosift.distinct(rows).tolist() == [[3, 2], [3, 9], [200, 1]]


def test_chamfer_neighbours():
    rng = np.random.default_rng(0)
    sets = [rng.normal(size=(rng.integers(1, 6), 4)) for _ in range(12)]
    arrays = wordnet.chamfer_arrays(sets[2:], sets[:2], k=3)
    sums = np.array([sum(max(q @ x for x in row) for q in sets[1]) for row in sets[2:]])
    assert arrays["neighbors"][1].tolist() == np.argsort(-sums)[:3].tolist()
    assert np.allclose(arrays["distances"][1], np.sort(-sums)[:3])


def test_a_perceptual_hash_is_made_from_the_lowest_frequencies():
    crops = np.random.default_rng(0).integers(256, size=(5, 32, 32)).astype(np.float32)
    low = scipy.fft.dctn(crops.astype(float), axes=(1, 2))[:, :8, :8].reshape(5, 64)
    assert np.array_equal(phash.hashes(crops), low > np.median(low, axis=1, keepdims=True))


def test_each_file_of_smiles_makes_its_own_set(tmp_path, capsys):
    pytest.importorskip("rdkit")
    lines = ["smiles name", "", *(f"{'C' * length}O\talcohol" for length in range(1, 31))]
    (path := tmp_path / "mine.smi.gz").write_bytes(gzip.compress("\r\n".join(lines).encode()))
    data = sets.load(str(path))
    assert (data.metric, data.train.shape, len(data.test)) == ("jaccard", (27, 256), 3)
    assert "left out 1 of 31 lines" in capsys.readouterr().err
    path.write_bytes(gzip.compress(b"CCO\n"))
    with pytest.raises(ValueError, match="has 1 molecules"):
        sets.fetch(str(path))
