"""One small adapter per index. A peer's package is imported only when that peer runs."""

from bench.contenders.base import Contender
from bench.contenders.binary import BinaryFlat, BinaryHnsw, BinaryIvf, MultiHash, Rdkit, Usearch
from bench.contenders.deg import Deg
from bench.contenders.faiss import Flat, Hnsw, IvfPq, IvfRabitq, Lsh, LshRerank, PcaIvfPq
from bench.contenders.glass import Glass
from bench.contenders.hnswlib import Hnswlib
from bench.contenders.jlann import Jlann, JlannSimhash
from bench.contenders.lorann import Lorann
from bench.contenders.rabitq import RabitqIvf, SymphonyQG
from bench.contenders.scann import Scann

_ALL: tuple[type[Contender], ...] = (
    Jlann,
    JlannSimhash,
    SymphonyQG,
    IvfPq,
    PcaIvfPq,
    Scann,
    Lorann,
    Deg,
    Hnsw,
    RabitqIvf,
    IvfRabitq,
    LshRerank,
    Lsh,
    Flat,
    Hnswlib,
    Glass,
    BinaryHnsw,
    BinaryIvf,
    MultiHash,
    BinaryFlat,
    Usearch,
    Rdkit,
)
CONTENDERS = {kind.name: kind for kind in _ALL}


def names_for(metric: str) -> list[str]:
    return [name for name, kind in CONTENDERS.items() if metric in kind.metrics]
