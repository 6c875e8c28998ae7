"""Morgan fingerprints, of radius 2 and 2,048 bits, of the molecules in a file of SMILES."""

import gzip
import hashlib
from pathlib import Path

import numpy as np
from tqdm import tqdm

from bench.makers.layout import QUERIES, drawn, write_set
from bench.makers.packages import needed
from bench.report import say

BITS, RADIUS = 2048, 2
SUFFIXES = (".smi", ".smiles", ".smi.gz", ".smiles.gz")


def name_for(path: Path) -> str:
    """In a folder named by the file's content, so that another file of the same name makes another set."""
    with path.open("rb") as file:
        return f"morgan-{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}/morgan-{BITS}-jaccard"


def fingerprints(path: Path) -> np.ndarray:
    """Of the first word of each line. A line that is no molecule, such as a header, is counted and left out."""
    chem, generators = needed("rdkit.Chem", "rdkit"), needed("rdkit.Chem.rdFingerprintGenerator", "rdkit")
    generator = generators.GetMorganGenerator(radius=RADIUS, fpSize=BITS)
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "rt", encoding="utf-8-sig", errors="replace") as file:
        words = [line.split()[0] for line in file if line.strip()]
    with needed("rdkit.rdBase", "rdkit").BlockLogs():
        molecules = map(chem.MolFromSmiles, tqdm(words, "fingerprints", disable=None))
        rows = [generator.GetFingerprintAsNumPy(molecule) for molecule in molecules if molecule is not None]
    if len(rows) < len(words):
        say(f"{path}: left out {len(words) - len(rows):,} of {len(words):,} lines, which RDKit cannot read")
    return np.array(rows, bool)


def make(path: Path) -> None:
    rows = drawn(fingerprints(path))
    if len(rows) < 20:
        raise ValueError(f"{path} has {len(rows)} molecules, and a set needs 20 or more")
    queries = min(QUERIES, len(rows) // 10)
    write_set(name_for(path), rows[queries:], rows[:queries])
