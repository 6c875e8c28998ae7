"""Get benchmark sets by name: `python -m bench.sets NAME...`.

Standard sets are downloaded from ann-benchmarks.com. The others are made from Debian, PyPI and npm packages and three
models at Hugging Face (see bench/makers). A file of SMILES (.smi or .smi.gz) makes a set of its molecules.
All are kept in $JLANN_DATA, or else ~/.cache/jlann.
"""

import argparse
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import h5py

from bench import bits
from bench.dataset import Dataset, data_dir
from bench.download import download
from bench.makers import MAKERS, morgan
from bench.report import say

STANDARD_URL = "https://ann-benchmarks.com"
STANDARD = (
    "deep-image-96-angular",
    "fashion-mnist-784-euclidean",
    "gist-960-euclidean",
    "glove-25-angular",
    "glove-50-angular",
    "glove-100-angular",
    "glove-200-angular",
    "kosarak-jaccard",
    "lastfm-64-dot",
    "mnist-784-euclidean",
    "movielens10m-jaccard",
    "nytimes-256-angular",
    "sift-128-euclidean",
    "sift-256-hamming",
    "word2bits-800-hamming",
)
DENSE = (  # the sets that the documented figures come from, smallest first
    "fashion-mnist-784-euclidean",
    "wordnet-minilm-384-angular",
    "gpt2-768-euclidean",
    "attention-64-dot",
    "mpnet-768-angular",
    "glove6b-100-angular",
    "gcide-256-angular",
    "gcide-lookup-256-angular",
    "gcide-256-dot",
    "photosift-128-euclidean",
)
NAMES = sorted({*STANDARD, *MAKERS})


def full_name(name: str) -> str:
    """Expand a name from which parts are left out, such as `sift`, `glove-100` or `gcide-dot`.

    Of two names that fit, one is meant if the other only adds to it: `gcide-angular` is not the lookup set.
    A set of bits is meant only if no other fits: `mpnet` is not `mpnet-hamming`.
    """
    parts = name.split("-")
    fitting = {full: set(full.split("-")) for full in NAMES if full.split("-")[0] == parts[0]}
    fitting = {full: words for full, words in fitting.items() if words.issuperset(parts)}
    matches = [full for full, words in fitting.items() if not any(other < words for other in fitting.values())]
    matches = [full for full in matches if not full.endswith(bits.METRICS)] or matches
    if len(matches) > 1:
        raise ValueError(f"{name!r} could be {' or '.join(matches)}")
    if not matches:
        raise ValueError(f"{name!r} is neither a file nor a known set: {', '.join(NAMES)}")
    return matches[0]


def fetch(name: str) -> Path:
    """The HDF5 file of a set, downloaded or made if need be. The path of an HDF5 file stands for itself."""
    if name.lower().endswith(morgan.SUFFIXES):
        if not (path := data_dir() / f"{morgan.name_for(Path(name))}.hdf5").exists():
            morgan.make(Path(name))
        return path
    if Path(name).is_file():
        return Path(name)
    name = full_name(name)
    path = data_dir() / f"{name}.hdf5"
    if path.exists():
        return path
    if name in MAKERS and (name not in STANDARD or shutil.which("apt-get")):
        say(f"making {name} in {data_dir()}")
        try:
            MAKERS[name]()
            return path
        except OSError as error:
            if name not in STANDARD:
                raise
            say(f"{error}; downloading it instead")
    download(f"{STANDARD_URL}/{name}.hdf5", path, check=lambda draft: h5py.File(draft, "r").close())
    return path


def load(name: str, queries: int | None = None) -> Dataset:
    return Dataset.read(fetch(name), queries)


def from_command_line(module: str, description: str | None, default: Sequence[str]) -> Iterator[Dataset]:
    """The sets named on a command line that takes nothing else, each with 1,000 queries."""
    parser = argparse.ArgumentParser(prog=f"python -m bench.{module}", description=description)
    parser.add_argument("sets", nargs="*", default=default, metavar="SET", help=f"({', '.join(default)})")
    return (Dataset.read(path, 1000) for path in [fetch(name) for name in parser.parse_args().sets])


def run(main: Callable[[], None]) -> None:
    """Run a command, ending with one line where a set, a file or a package cannot be had."""
    try:
        main()
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"error: {error}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.sets", description=__doc__)
    parser.add_argument("names", nargs="+", metavar="NAME", help=", ".join(NAMES))
    for name in parser.parse_args().names:
        print(fetch(name))


if __name__ == "__main__":
    run(main)
