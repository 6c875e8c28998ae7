"""Search by words and `query`: the quality of the rankings on Cranfield, and speed on 400,000 dictionary passages.

    python -m bench.studies.keywords CRANFIELD [--rows 400000]

CRANFIELD is a folder with documents.jsonl, of {"id", "text"}, and queries.jsonl, of {"text", "relevant": [ids]}.
It needs bm25s and the stem and datasets extras. The first run embeds Cranfield and cuts the passages, and keeps both.
Times are CPU time on one thread, the least of several turns.
"""

import argparse
import json
import math
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from threadpoolctl import threadpool_limits

import jlann
from bench.dataset import data_dir
from bench.download import drafted
from bench.makers import gcide
from bench.makers.layout import QUERIES
from bench.makers.minilm import MiniLM
from bench.makers.packages import needed
from bench.timing import in_turns
from jlann._metadata import Batch
from jlann._search.searcher import Question
from jlann._segment.request import Request

ASKED, ROUNDS = 500, 7  # queries that are timed, and how often
Line = tuple[str, str]


def cached(name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    if not (path := data_dir() / "keywords" / f"{name}.npy").exists():
        with drafted(path) as draft, open(draft, "wb") as file:
            np.save(file, make())
    return np.load(path)


def ndcg(found: Sequence[int], relevant: Sequence[int]) -> float:
    gains = 1 / np.log2(np.arange(2, 12))
    return float(gains[: len(found)] @ np.isin(found, relevant) / gains[: len(relevant)].sum())


def quality(folder: Path) -> Iterator[Line]:
    documents, questions = (
        list(map(json.loads, (folder / f"{name}.jsonl").read_text("utf-8").splitlines()))
        for name in ("documents", "queries")
    )
    texts = [one["text"] for one in documents + questions]
    vectors = cached(f"cranfield-{zlib.crc32(json.dumps(texts).encode()):08x}", lambda: MiniLM(256).embed(texts))
    rows = {"ids": [one["id"] for one in documents], "metadata": {"text": texts[: len(documents)]}}
    for name, language in (("unstemmed", None), ("stemmed", "english")):
        index = jlann.Index.build(vectors[: len(documents)], **rows, keywords=["text"], language=language)
        scores = [
            [
                ndcg([row.id for row in index.query(*vector, **text)], question["relevant"])
                for vector, text in (([], words), ([embedded], {}), ([embedded], words))
            ]
            for question, embedded in zip(questions, vectors[len(documents) :], strict=True)
            for words in [{"text": question["text"]}]
        ]
        yield f"nDCG@10 on Cranfield, {name}", "words {:.3f}, vectors {:.3f}, fused {:.3f}".format(*np.mean(scores, 0))


def cpu(call: Callable[..., Any], *columns: Sequence[Any]) -> Callable[[], float]:
    """A measure for `in_turns`: the mean seconds of a call on each row of the columns."""

    def measure() -> float:
        start = time.process_time()
        for arguments in zip(*columns, strict=True):
            call(*arguments)
        return (time.process_time() - start) / len(columns[0])

    return measure


def worst_error(index: jlann.Index, texts: dict[int, str], queries: Sequence[str]) -> float:
    """Of the best ten scores, as a share of the formula's."""
    counts = {id: Counter(text.lower().split()) for id, text in texts.items()}
    mean, worst = sum(one.total() for one in counts.values()) / len(counts), 0.0
    for query in queries:
        scores = Counter[int]()
        for word in query.lower().split():
            having = {id: one for id, one in counts.items() if word in one}
            idf = math.log(1 + (len(counts) - len(having) + 0.5) / (len(having) + 0.5))
            for id, one in having.items():
                scores[id] += idf * one[word] / (one[word] + 1.2 * (0.25 + 0.75 * one.total() / mean))
        for row, (_, best) in zip(index.query(text=query), scores.most_common(10), strict=True):
            worst = max(worst, abs(row.score / scores[row.id] - 1), abs(row.score / best - 1))
    return worst


def exactness(texts: list[str], queries: list[str]) -> Iterator[Line]:
    index = jlann.Index.build(np.ones((len(texts), 1)), metadata={"text": texts}, keywords=["text"], links=False)
    live = dict(enumerate(texts))
    errors = [worst_error(index, live, queries)]
    index.remove(range(0, len(texts), 10))
    errors.append(worst_error(index, live := {id: text for id, text in live.items() if id % 10}, queries))
    index.compact()
    errors.append(worst_error(index, live, queries))
    yield "BM25's largest relative error: built, after removals, compacted", ", ".join(f"{one:.0e}" for one in errors)


def speed(texts: list[str], queries: list[str]) -> Iterator[Line]:
    bm25s = needed("bm25s", "bm25s")
    with h5py.File(data_dir() / "gcide-256-angular.hdf5") as file:
        vectors, embedded = file["train"][: len(texts)], list(file["test"][: len(queries)])
    fields = {"text": texts, "title": [text[:20] for text in texts], "year": np.arange(len(texts)) % 100 + 1900}
    index = jlann.Index.build(vectors, metadata=fields, keywords=["text"], links=False)

    def their_words(texts: list[str], **options: Any) -> Any:
        return bm25s.tokenize(texts, token_pattern=r"\w+", stopwords=None, show_progress=False, **options)

    def index_ours(texts: list[str]) -> None:
        """All that a build does for a keyword field: it stores the texts, makes the lists, and reorders both."""
        empty = jlann.Index(1, keywords=["text"])._searcher().fields
        empty.appended(Batch.of({"text": texts}, len(texts)), 0, len(texts)).gathered(np.arange(len(texts))[::-1])

    def index_theirs(texts: list[str]) -> None:
        peer.index(their_words(texts), show_progress=False)

    peer = bm25s.BM25(k1=1.2, b=0.75, method="lucene", backend="numba")
    ours, theirs = in_turns({0: cpu(index_ours, [texts]), 1: cpu(index_theirs, [texts])}).values()
    yield f"indexing {len(texts):,} passages", f"{ours:.1f} s; bm25s {theirs:.1f} s"

    def by_words(text: str, k: int = 10) -> Any:
        return index.query(text=text, k=k, fields=[])

    def retrieve(words: Any) -> Any:
        return peer.retrieve(words, k=10, n_threads=1, show_progress=False)

    for name, asked in (("whole passages", queries), ("two words", [" ".join(one.split()[-2:]) for one in queries])):
        words = their_words(asked, return_ids=False)
        assert np.allclose([by_words(text)[0].score for text in asked], retrieve(words).scores[:, 0], rtol=1e-4)
        ours, theirs = in_turns({0: cpu(by_words, asked), 1: cpu(retrieve, [words])}, ROUNDS).values()
        yield f"a query by words: {name}", f"{1e6 * ours:,.0f} µs; bm25s {1e6 * theirs / len(asked):,.0f} µs"

    measures = {
        "fused": cpu(lambda vector, text: index.query(vector, text=text, fields=[]), embedded, queries),
        "deep": cpu(lambda vector, text: (index.search(vector, 100), matching(text, 100, None)), embedded, queries),
        "shallow": cpu(lambda vector, text: (index.search(vector), by_words(text)), embedded, queries),
        "query": cpu(index.query, embedded),
        "search": cpu(index.search, embedded),
    }
    matching = index._searcher().ranker(Question(Request(100, 0.95))).matching
    us = {name: 1e6 * seconds for name, seconds in in_turns(measures, ROUNDS).items()}
    yield (
        "a fused query",
        f"{us['fused']:,.0f} µs: {us['fused'] / us['deep']:.2f}× its two searches for 100 rows, "
        f"{us['fused'] / us['shallow']:.2f}× two for 10",
    )
    yield "`query` with three fields", f"{us['query']:,.0f} µs: {us['query'] - us['search']:,.0f} µs more than `search`"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cranfield", type=Path)
    parser.add_argument("--rows", type=int, default=gcide.ROWS)
    args = parser.parse_args()
    joined = cached("gcide", lambda: np.frombuffer("\n".join(gcide.chosen_passages()).encode(), np.uint8))
    passages = joined.tobytes().decode().replace("'", " ").split("\n")  # so that all three take the same words
    texts, queries = passages[QUERIES : QUERIES + args.rows], passages[:ASKED]
    print("| what | measured |\n|---|---|")
    with threadpool_limits(1):
        for lines in (exactness(texts[:20_000], queries[:20]), quality(args.cranfield), speed(texts, queries)):
            for what, measured in lines:
                print(f"| {what} | {measured} |", flush=True)


if __name__ == "__main__":
    main()
