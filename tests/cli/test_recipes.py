from pathlib import Path

import numpy as np
import pytest

import jlann
from jlann._cli.recipes import read_recipe

RECIPE = '# café\nmetric = "l2"\nbuckets = "simhash"\nreduce_to = 4\nseed = 7\n'
RECIPES, LESSONS = Path(__file__).parents[2] / "index_builds", ("simhash", "smallest", "fastest", "on-disk")
SHIPPED = sorted(path for path in RECIPES.glob("*.toml") if path.stem not in LESSONS)


@pytest.mark.parametrize(
    "data",
    [
        *(RECIPE.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(RECIPE.replace("\n", end).encode() for end in ("\r\n", "\r")),
        RECIPE.replace('"l2"', "“l2”").replace(" = ", "\u00a0=\u00a0").encode("cp1252"),
        b'Metric = " Euclidean "\nBUCKETS = "SimHash"\nreduce-to = "4"\n\nseed = 7.0',
    ],
)
def test_recipes_as_people_save_them(tmp_path, data):
    (tmp_path / "r.toml").write_bytes(data)
    assert read_recipe(tmp_path / "r.toml") == {"metric": "l2", "buckets": "simhash", "reduce_to": 4, "seed": 7}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('metrik = "l2"', "unknown key 'metrik': did you mean metric?"),
        ('[index]\nmetric = "l2"', "unknown key 'index': the keys are metric, "),
        ('[metric]\nname = "l2"', "no sections"),
        ('metric = "l2"\nMetric = "ip"', "metric is set twice"),
        ("metric = l2", "line 1"),
        ("seed = true", "key seed"),
        ("reduce_to = 2.5", "'2.5' is not a whole number"),
        ('header = "maybe"', "key header"),
        pytest.param("seed = " + "[" * 5000, "r.toml is not", id="deep"),
        pytest.param("#" * 70_000, "is not a recipe", id="long"),
    ],
)
def test_a_bad_recipe_names_the_cause(cli, rows, text, cause):
    Path("r.toml").write_text(text)
    message = cli.refuses("build rows.npy -o x --recipe r.toml")
    assert "r.toml" in message and cause in message


def test_flags_override_a_recipe(cli, rows):
    Path("r.toml").write_text(RECIPE, "utf-8")
    cli("build rows.npy -o x --metric DOT --recipe r.toml --seed 0")
    info = jlann.load("x").info()
    assert (info["metric"], info["seed"], info["buckets"]) == ("ip", 0, "simhash")


@pytest.mark.parametrize(("text", "links"), [("true", True), ('"No"', False), ('"auto"', None)])
def test_links_in_a_recipe_and_in_a_flag(cli, rows, text, links):
    Path("r.toml").write_text(f"links = {text}")
    cli("build rows.npy -o x --recipe r.toml")
    assert jlann.load("x").info()["links"] is links
    cli("build rows.npy -o x --recipe r.toml --links no")
    assert jlann.load("x").info()["links"] is False


def test_a_recipe_says_how_to_read(cli):
    Path("r.toml").write_text('id_column = "sku"\nskip_columns = ["year", "price"]\nheader = true')
    Path("v.csv").write_text("x,year,sku,price,y\n0.5,1999,007,9.5,1.5\n2.5,2004,008,3.5,3.5\n")
    cli("build v.csv -o x --recipe r.toml")
    np.testing.assert_array_equal(jlann.load("x").get(["007", "008"]), [[0.5, 1.5], [2.5, 3.5]])


@pytest.mark.parametrize("name", LESSONS)
def test_a_recipe_that_teaches_builds_an_index(cli, rows, name):
    cli("build rows.npy -o x --recipe", str(path := RECIPES / f"{name}.toml"))
    assert read_recipe(path).items() <= jlann.load("x").info().items()


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_a_shipped_recipe_has_its_sets_metric(path):
    metric = {"angular": "cosine", "euclidean": "l2", "dot": "ip"}[path.stem.rpartition("-")[2]]
    assert jlann.Index(8, **read_recipe(path)).metric == metric
