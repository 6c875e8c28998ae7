"""What an install holds, and what it imports."""

import ast
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
REQUIRED = {"numpy", "numba", "llvmlite", "h5py", "tqdm"}
OPTIONAL = {"Stemmer", "scipy", "pyarrow", "matplotlib", "sklearn", "joblib", "dask", "distributed", "faiss"}
OPTIONAL |= {"langchain_core", "llama_index"}


def python(code, folder):
    preamble = f"import sys; sys.path.insert(0, {str(ROOT)!r})\n"
    return subprocess.run([sys.executable, "-c", preamble + code], cwd=folder, capture_output=True, text=True)


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module
        elif isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Constant):
            called = ast.unparse(node.func).removeprefix("_extras.").removeprefix("importlib.").lstrip("_")
            if called in ("require", "import_module", "forks.imported"):
                yield node.args[0].value


def test_the_package_imports_only_what_it_declares_and_faiss_only_to_read_it():
    found = {name.split(".")[0] for path in (ROOT / "jlann").rglob("*.py") for name in imported_by(path)}
    assert found - sys.stdlib_module_names - OPTIONAL - {"jlann"} == REQUIRED
    assert {requirement.split(">=")[0] for requirement in PROJECT["dependencies"]} == REQUIRED
    users = [path for path in (ROOT / "jlann").rglob("*.py") if "faiss" in imported_by(path)]
    assert users == [ROOT / "jlann/_read/indexes/faiss.py"]


def test_importing_jlann_loads_no_dependency(tmp_path):
    done = python("import jlann, jlann.langchain, jlann.llama_index; print(*sys.modules)", tmp_path)
    assert "jlann" in done.stdout.split()
    assert not (REQUIRED | OPTIONAL) & set(done.stdout.split())


def test_no_extra_is_imported_until_it_is_used(tmp_path):
    session = """
import numpy as np, jlann
from jlann import *
from jlann._cli import main
np.save("rows.npy", np.random.default_rng(0).normal(size=(3000, 32)))
main(["build", "rows.npy", "-o", "rows.jlann"])
assert load("rows.jlann").search(read_vectors("rows.npy")[0][7], 1).ids == [7]
print(*sys.modules)
"""
    python(session, tmp_path)  # compiles what is not yet cached, for which numba itself looks for scipy
    done = python(session, tmp_path)
    assert done.returncode == 0, done.stderr
    assert not {*OPTIONAL, "faiss", "pandas"} & set(done.stdout.split())


@pytest.mark.parametrize(
    ("extra", "command", "use"),
    [
        ("sklearn", "pip install scikit-learn", "import jlann.sklearn"),
        (
            "dask",
            'pip install "dask[array,distributed]"',
            "from jlann.distributed import ShardedIndex; ShardedIndex.build('rows.npy', 'shards')",
        ),
        ("langchain", "pip install langchain-core", "from jlann.langchain import JlannVectorStore"),
        ("llama-index", "pip install llama-index-core", "from jlann.llama_index import JlannVectorStore"),
        ("parquet", "pip install pyarrow", "jlann.read_vectors('rows.parquet')"),
        ("sparse", "pip install scipy", "jlann.read_vectors('rows.npz')"),
        ("plot", "pip install matplotlib", "sys.exit(main(['distortion', 'rows.npy', '--plot', 'plot.png']))"),
    ],
)
def test_a_missing_extra_gives_the_install_command(extra, command, use, tmp_path):
    without_extras = f"""
sys.modules.update(dict.fromkeys({OPTIONAL}))
import numpy as np, jlann, pathlib
from jlann._cli import main
np.save("rows.npy", np.eye(8))
np.savez("rows.npz", format=b"csr", shape=[1, 2], data=[1.0], indices=[0], indptr=[0, 1])
pathlib.Path("rows.parquet").write_bytes(b"PAR1" + bytes(8) + b"PAR1")
"""
    done = python(without_extras + use, tmp_path)
    assert done.returncode == 1
    assert f"needs the {extra} extra: {command}" in done.stderr.splitlines()[-1]
    assert extra in PROJECT["optional-dependencies"]


def test_warmup_needs_no_extra_and_leaves_no_kernel_out(tmp_path):
    without_extras = f"""
sys.modules.update(dict.fromkeys({OPTIONAL}))
from jlann._cli import main
from jlann._simd.kernel import KERNELS
assert not main(["warmup"])
print(len(KERNELS))
"""
    done = python(without_extras, tmp_path)
    assert done.returncode == 0, done.stderr
    nodes = (node for path in (ROOT / "jlann").rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes())))
    decorators = (ast.unparse(one) for node in nodes for one in getattr(node, "decorator_list", ()))
    assert int(done.stdout.split()[-1]) == list(decorators).count("kernel")


def test_the_wheel_holds_the_whole_package_and_its_licences(tmp_path):
    pytest.importorskip("setuptools", minversion="77")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    package = shutil.copytree(ROOT / "jlann", tmp_path / "jlann", ignore=shutil.ignore_patterns("__pycache__", ".*"))
    (tmp_path / "bench").mkdir()
    (tmp_path / "bench/__init__.py").touch()
    done = python("from setuptools import build_meta; build_meta.build_wheel('dist')", tmp_path)
    assert done.returncode == 0, done.stderr
    with zipfile.ZipFile(next(tmp_path.glob("dist/jlann-*-py3-none-any.whl"))) as wheel:
        names = wheel.namelist()
    sources = {path.relative_to(tmp_path).as_posix() for path in package.rglob("*") if path.is_file()}
    assert {name for name in names if ".dist-info/" not in name} == sources
    assert {"jlann/py.typed", "jlann/_sample/fashion-mnist.npz"} <= sources
    assert {name.split("/")[-1] for name in names if ".dist-info/licenses/" in name} == {"LICENSE", "NOTICE"}
