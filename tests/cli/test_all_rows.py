import numpy as np
import pytest

import jlann


@pytest.fixture
def distances(cli, rows):
    """Between the rows of rows.jlann, from which the first was removed."""
    index = jlann.load("rows.jlann")
    index.remove([0])
    index.save("rows.jlann")
    distances = np.linalg.norm(rows[:, None].astype(float) - rows, axis=2)
    distances[0] = distances[:, 0] = np.inf
    np.fill_diagonal(distances, np.inf)
    return distances


def test_graph_gives_each_rows_nearest_others(cli, distances):
    lines = cli("graph rows.jlann -k 3 --threads 1 --format jsonl").lines
    assert {line["query"]: line["ids"] for line in lines} == {
        n: distances[n].argsort()[:3].tolist() for n in range(1, 60)
    }
    header, *body = cli("graph rows.jlann").out.splitlines()
    assert (header.split(), len(body)) == (["query", "rank", "id", "distance"], 590)


def test_pairs_gives_each_close_pair_once(cli, distances):
    expected = {(a, b): distances[a, b] for a, b in np.argwhere(distances <= 2).tolist() if a < b}
    lines = cli("pairs rows.jlann --radius 2 --format jsonl").lines
    assert len(lines) == len(expected) > 5
    found = {tuple(sorted((line["first"], line["second"]))): line["distance"] for line in lines}
    assert found == pytest.approx(expected)
    header, *body = cli("pairs rows.jlann --radius 2 --format csv").out.splitlines()
    assert header == "first,second,distance"
    np.testing.assert_allclose(np.loadtxt(body, delimiter=","), [list(line.values()) for line in lines])


def test_duplicates_shows_each_row_beside_the_one_that_is_kept(cli):
    fields = {"title": ["Cat", "=Cats", "Cats!", "Dog"], "kept": [1, 2, 3, 4]}
    jlann.Index.build([[0], [1], [2], [9]], "l2", ids=list("abcd"), metadata=fields).save("x")
    assert cli("duplicates x --radius 1 --format jsonl").lines == [{"id": "b", "kept": "a", "distance": 1}]
    assert cli("duplicates x --radius 2 --show all --format csv").out.splitlines() == [
        "id,kept,distance,title,kept.title,metadata.kept,kept.kept",
        "b,a,1,'=Cats,Cat,2,1",
        "c,a,2,Cats!,Cat,3,1",
    ]
    (line,) = cli("duplicates x --radius 1 --show title --format jsonl").lines
    assert (line["metadata"], line["kept_metadata"]) == ({"title": "=Cats"}, {"title": "Cat"})


def test_an_empty_index_has_no_rows_to_print(cli):
    jlann.Index(2).save("x")
    for line in ("graph x", "pairs x --radius 1", "duplicates x --radius 1", "select x"):
        assert cli(f"{line} --format jsonl").out == ""
