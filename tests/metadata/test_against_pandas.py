"""Random filters on random tables that keep changing, against pandas on a frame that is changed in step."""

import datetime as dt
import operator
import pickle
import random
from functools import reduce

import numpy as np
import pytest

import jlann
from jlann._metadata import postings
from jlann._segment import matches

pd = pytest.importorskip("pandas")

WORDS = ["", "a", "a\0", "ab", "b", "B", "é", "名前", "😀", "007", "7", *(f"w{i}" for i in range(150))]
VALUES = {
    "int": [-(2**63) + 1, 2**63 - 1, 2**53 + 1, *range(-70, 70)],
    "float": [-np.inf, np.inf, -0.0, 5e-324, -1e300, *(i / 4 for i in range(-70, 70))],
    "bool": [False, True],
    "text": WORDS,
    "time": [dt.datetime(1969, 12, 31) + dt.timedelta(hours=7 * i, microseconds=i) for i in range(140)],
}
ITEMS = {"ints": [-(2**63), *range(150)], "texts": WORDS}
COMPARE = {
    "$eq": operator.eq,
    "$ne": operator.ne,
    "$gt": operator.gt,
    "$gte": operator.ge,
    "$lt": operator.lt,
    "$lte": operator.le,
}
NAMES = [*VALUES, *ITEMS]


def draw_value(rng, name):
    if rng.random() < 0.15:
        return None
    return rng.choices(ITEMS[name], k=rng.randrange(3)) if name in ITEMS else rng.choice(VALUES[name])


def draw_rows(rng, count, share=0.9):
    return [{name: draw_value(rng, name) for name in NAMES if rng.random() < share} for _ in range(count)]


def draw_operand(rng, name):
    if name in ("int", "float") and rng.random() < 0.3:
        return rng.choice([*VALUES["int"], *VALUES["float"], 2**70, -(2**70), 2.0**53])
    return rng.choice(VALUES[name])


def draw_test(rng, name):
    if rng.random() < 0.1:
        return {"$exists": rng.random() < 0.5}
    if name in ITEMS:
        return {rng.choice(["$contains", "$contains", "$not_contains"]): rng.choice(ITEMS[name])}
    if name == "text" and rng.random() < 0.3:
        return {"$prefix": rng.choice(WORDS)[: rng.randrange(4)]}
    if (luck := rng.random()) < 0.3:
        return draw_operand(rng, name)
    if luck < 0.5:
        return {rng.choice(["$in", "$nin"]): [draw_operand(rng, name) for _ in range(rng.randrange(4))]}
    return {comparison: draw_operand(rng, name) for comparison in rng.sample(list(COMPARE), rng.randint(1, 2))}


def draw_filter(rng, depth=0):
    if rng.random() < 0.15:  # terms on one field, which are merged
        name = rng.choice(NAMES)
        return {rng.choice(["$and", "$or", "$nor"]): [{name: draw_test(rng, name)} for _ in range(rng.randrange(2, 6))]}
    if depth < 3 and (luck := rng.random()) < 0.35:
        if luck < 0.1:
            return {"$not": draw_filter(rng, depth + 1)}
        return {rng.choice(["$and", "$or", "$nor"]): [draw_filter(rng, depth + 1) for _ in range(rng.randrange(4))]}
    return {name: draw_test(rng, name) for name in rng.sample(NAMES, rng.choice([1, 1, 1, 2]))}


def mask_of(frame, where):
    masks = [pd.Series(True, frame.index)]
    for name, wanted in where.items():
        if name == "$not":
            masks.append(~mask_of(frame, wanted))
        elif name == "$nor":
            masks.append(~mask_of(frame, {"$or": wanted}))
        elif name in ("$and", "$or"):
            join = operator.and_ if name == "$and" else operator.or_
            masks.append(reduce(join, (mask_of(frame, one) for one in wanted), pd.Series(name == "$and", frame.index)))
        else:
            tests = wanted if isinstance(wanted, dict) else {"$eq": wanted}
            masks += [mask_of_test(frame[name], *test) for test in tests.items()]
    return reduce(operator.and_, masks)


def mask_of_test(column, name, operand):
    if name == "$exists":
        return column.notna() == operand
    present = column.dropna()
    if name in COMPARE:
        mask = COMPARE[name](present, np.array([operand] * len(present), object))
    elif name in ("$contains", "$not_contains"):
        mask = present.map(lambda items: operand in items) == (name == "$contains")
    elif name == "$prefix":
        mask = present.map(lambda text: text.startswith(operand))
    else:
        mask = present.map(lambda value: value in operand) == (name == "$in")
    return mask.reindex(column.index, fill_value=False)


def check(index, model, rng):
    rows = [[row.get(name) for name in NAMES] for row in model.values()]
    frame = pd.DataFrame(rows, list(model), NAMES, dtype=object)
    assert index.ids.tolist() == list(model)
    assert index.metadata(index.ids, NAMES) == [dict(zip(NAMES, row, strict=True)) for row in rows]
    query = np.array([rng.random(), rng.random()], np.float32)
    for where in (draw_filter(rng) for _ in range(25)):
        expected = frame.index[mask_of(frame, where)].to_numpy()
        nearest = np.sort(np.linalg.norm(index.get(expected) - query, axis=1))[:3]
        hits = index.search(query, 3, recall=1.0, where=where)
        assert np.isin(hits.ids, expected).all() and hits.distances == pytest.approx(nearest, abs=1e-6), where
        assert index.select(where).tolist() == expected.tolist(), where


@pytest.mark.parametrize(("seed", "count"), [(0, 30), (1, 500), (2, 500)])
def test_filters_agree_with_pandas_through_every_kind_of_write(seed, count, tmp_path, monkeypatch):
    for module in (matches, postings):  # so that these few rows are sampled and get postings, as many would
        monkeypatch.setattr(module, "_FEW_ROWS", 50)
    monkeypatch.setattr(postings, "_ROWS_AN_EDGE", 4)
    rng, points = random.Random(seed), np.random.default_rng(seed)
    model = dict(enumerate(draw_rows(rng, count)))
    index = jlann.Index.build(points.random((count, 2)), "l2", metadata=list(model.values()))
    check(index, model, rng)
    for step in ["add", "update", "upsert", "bare", "update", "remove", "save", "add", "update", "compact", "pickle"]:
        ids = rng.sample(list(model), min(rng.choice([1, 5, 120]), len(model) // 3))
        rows = draw_rows(rng, len(ids), share=0.5)
        if step == "add":
            model.update(zip(index.add(points.random((len(ids), 2)), metadata=rows).tolist(), rows, strict=True))
        elif step == "bare":
            model[index.add(points.random(2)).item()] = {}
        elif step == "update":
            index.update(ids, rows)
            model.update({id: model[id] | row for id, row in zip(ids, rows, strict=True)})
        elif step in ("upsert", "remove"):
            model = {id: row for id, row in model.items() if id not in ids}
            if step == "remove":
                index.remove(ids)
            else:
                index.upsert(points.random((len(ids), 2)), ids, metadata=rows)
                model.update(zip(ids, rows, strict=True))
        elif step == "save":
            index.save(tmp_path / "index.jlann")
            index = jlann.load(tmp_path / "index.jlann")
        elif step == "compact":
            index.compact()
        else:
            index = pickle.loads(pickle.dumps(index))
        check(index, model, rng)
