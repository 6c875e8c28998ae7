import shutil
from pathlib import Path

from jlann._simd import warmup
from jlann._simd.cache import folder


def test_warmup_compiles_what_is_missing_and_says_so_once(cli, rows):
    cli("warmup")
    shutil.copytree(folder(), "kernels", ignore=shutil.ignore_patterns("_decode_rows-*", "*.part"))
    env = {"JLANN_CACHE_DIR": str(Path("kernels").resolve())}
    assert cli.start("warmup", env=env).communicate()[1].count("compiling") == 1
    assert list(Path("kernels").glob("_decode_rows-*"))
    out, err = cli.start("query rows.jlann --id 0", env=env).communicate()
    assert (out.split()[:2], err) == (["query", "rank"], "")


def test_all_asks_for_every_level(cli, monkeypatch):
    asked = []
    monkeypatch.setattr(warmup, "warm_up", lambda all_levels: asked.append(all_levels))
    cli("warmup")
    cli("warmup --all")
    assert asked == [False, True]


def test_warmup_with_nowhere_to_keep_kernels(cli, rows, monkeypatch):
    monkeypatch.setenv("JLANN_CACHE_DIR", str(Path("rows.npy/kernels").resolve()))
    assert "set JLANN_CACHE_DIR" in cli.refuses("warmup")
