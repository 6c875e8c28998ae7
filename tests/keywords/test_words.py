import sys

import numpy as np
import pytest

import jlann
from jlann._keywords import words


def index_of(*texts, **options):
    return jlann.Index.build(np.ones((len(texts), 2)), metadata={"text": texts}, keywords=["text"], **options)


def found(index, text):
    return [row.id for row in index.query(text=text)]


@pytest.mark.parametrize(
    ("text", "queries", "others"),
    [
        ("Got ERR_CONN_RESET.", ["err_conn_reset", "conn", "(reset)"], ["re", "errconnreset"]),
        ("v2.3.1, from user@example.org", ["V2.3.1", "v2", "user@example.org", "example"], ["v23", "userexample"]),
        ("Straße CAFE\u0301 ﬁsh ＡＢＣ", ["STRASSE", "caf\xe9", "fish", "abc"], ["cafe"]),
        ("ΟΔΟΣ İstanbul", ["οδος", "οδοσ", "istanbul"], ["οδο"]),
        ("hy\xadphen zero\u200bwidth it’s", ["hyphen", "zero", "it's"], ["phen", "zerowidth"]),
        ("我在北京大学读Python。", ["北京", "大学生", "京", "python"], ["南京", "京北"]),
        ("東京タワーへ ภาษาไทย 한국어를", ["タワー", "ﾀﾜｰ", "ไทย", "한국어"], ["京都"]),
        ("हिन्दी भाषा", ["हिन्दी"], ["ह", "हिन", "भष"]),
        ("a \udc80 AND b", ['"a" OR -b* (', "and"], ["", " ", "?!", "\udc80"]),
    ],
)
def test_what_finds_a_text(text, queries, others):
    index = index_of("nothing", text)
    assert [query for query in queries if found(index, query) != [1]] == []
    assert [query for query in others if found(index, query)] == []


def test_a_whole_compound_comes_before_its_parts():
    index = index_of("v2.1.3", "v2 3 1", "v2.3.1")
    assert found(index, "v2.3.1")[0] == 2
    assert index.select({"text": {"$match": "v2.3.1"}}).tolist() == [2]
    assert index_of("air-flow", "air flow").select({"text": {"$match": "air-flow"}}).tolist() == [0, 1]


def test_tiny_and_empty_collections():
    assert all(row.score > 0 for row in index_of("a", "a b").query(text="a"))
    assert (
        found(index_of("", None), "a") == found(index_of(None), "a") == found(jlann.Index(2, keywords="t"), "a") == []
    )


def test_match_wants_all_the_words_in_its_own_field():
    metadata = {"title": ["Red fox", "Red", None, "fox"], "tags": [["old"], ["big fox"], ["red", "fox"], []]}
    index = jlann.Index.build(np.eye(4), metadata=metadata, keywords=["title", "tags"])
    assert index.select({"title": {"$match": "FOX, red"}}).tolist() == [0]
    assert index.select({"$not": {"tags": {"$match": "fox"}}}).tolist() == [0, 3]
    assert index.select({"title": {"$match": "?"}}).tolist() == []
    index.update(3, {"title": "red fox"})
    assert index.search(np.eye(4)[3], where={"title": {"$match": "red fox"}}).ids.tolist() == [3, 0]
    assert [row.id for row in index.query(text="red", where={"tags": {"$match": "big"}})] == [1]


def test_a_language_stems_and_says_when_its_stemmer_is_missing(monkeypatch, tmp_path):
    index_of("Heated wings", "winged heat", "wind", language="English").save(tmp_path / "index")
    assert sorted(found(jlann.load(tmp_path / "index"), "wing")) == [0, 1]
    monkeypatch.setitem(sys.modules, "Stemmer", None)
    monkeypatch.delitem(vars(words._this_thread), "english")
    index = jlann.load(tmp_path / "index")
    assert len(index.query([1, 1])) == 3
    for call in (lambda: found(index, "unheard"), lambda: jlann.Index(2, keywords="text", language="english")):
        with pytest.raises(ImportError, match="needs the stem extra: pip install PyStemmer"):
            call()


def test_slips_are_refused_and_change_nothing():
    with pytest.raises(ValueError, match="keywords names an unknown field 'titel': did you mean 'title'"):
        jlann.Index.build(np.eye(2), metadata={"title": ["a", "b"]}, keywords=["titel"])
    with pytest.raises(ValueError, match="needs keywords"):
        jlann.Index(2, language="english")
    with pytest.raises(TypeError, match="names of text fields"):
        jlann.Index(2, keywords=True)
    index = jlann.Index(2, keywords=["text"])
    index.add([1, 0], metadata={"body": "a"})
    with pytest.raises(ValueError, match="no row has had a keyword field"):
        index.query(text="a")
    with pytest.raises(ValueError, match="'body' is not one of them"):
        index.select({"body": {"$match": "a"}})
    with pytest.raises(TypeError, match="the field 'text' holds int"):
        index.add([1, 0], metadata={"text": 7})
    index.add([1, 0], 5, metadata={"text": "a"})
    assert found(index, "a") == [5] and len(index) == 2
