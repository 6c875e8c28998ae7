"""Dictionary passages as means of word vectors: like the standard glove sets, and as hard to search."""

import gzip
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm import trange

from bench.makers.layout import LEARN, QUERIES, drawn, shuffled, write_set
from bench.makers.packages import debian, needed, wheel

ROWS = 400_000
FEWEST_USES = 5  # of a word that is looked up
FEWEST_WORDS = 23  # of a passage whose opening goes through a model
_MARKUP = re.compile(r"\[[^\]]*\]|\\[^\\\n]*\\|[{}]")  # [etymologies and sources], \pronunciations\, braces of links
_BREAK = re.compile(r"\n\n|[.;]\s")
_WORD = re.compile(r"[A-Za-z']+")


def dictionary() -> str:
    return gzip.decompress((debian("dict-gcide") / "usr/share/dictd/gcide.dict.dz").read_bytes()).decode("latin-1")


def passages(text: str) -> list[str]:
    """The distinct sentences and clauses of three words or more, sorted."""
    clauses = (_WORD.findall(clause) for clause in _BREAK.split(_MARKUP.sub(" ", text)))
    return sorted({" ".join(words) for words in clauses if len(words) >= 3})


def embed(texts: list[str], pool: Callable[..., np.ndarray] = np.mean) -> np.ndarray:
    """WordLlama's embedding: the mean of a text's token vectors."""
    tokenizers, safetensors = needed("tokenizers", "tokenizers"), needed("safetensors.numpy", "safetensors")
    model = wheel("wordllama", "0.4.0.post1") / "wordllama"
    tokenizer = tokenizers.Tokenizer.from_file(str(model / "tokenizers/l2_supercat_tokenizer_config.json"))
    (weights,) = safetensors.load_file(model / "weights/l2_supercat_256.safetensors").values()
    weights, means = weights.astype(np.float32), []
    for start in trange(0, len(texts), 10_000, desc="embedding", disable=None):
        encodings = tokenizer.encode_batch(texts[start : start + 10_000], add_special_tokens=False)
        means.append(np.array([pool(weights[encoding.ids], axis=0) for encoding in encodings]))
    return np.vstack(means)


def chosen_passages() -> list[str]:
    """The queries' passages, then the rows'."""
    texts = passages(dictionary())
    return [texts[i] for i in shuffled(len(texts))[: QUERIES + ROWS]]


def chosen_words(texts: list[str]) -> list[str]:
    """Words to look up: the queries, then those to tune on."""
    uses = Counter(word for text in texts for word in text.lower().split())
    words = sorted(word for word in uses if uses[word] >= FEWEST_USES)
    return [words[i] for i in shuffled(len(words))[: QUERIES + LEARN]]


def openings(tokenizer: Any, tokens: int, count: int) -> np.ndarray:
    """The first `tokens` tokens of `count` passages that have as many. The tokenizer must truncate to that length."""
    texts = [text for text in passages(dictionary()) if len(text.split()) >= FEWEST_WORDS]
    encoded = (encoding.ids for encoding in tokenizer.encode_batch(texts))
    return drawn(np.array([ids for ids in encoded if len(ids) == tokens]), count)


def make() -> None:
    rows = embed(chosen_passages())
    for name in ("gcide-256-angular", "gcide-256-dot"):
        write_set(name, rows[QUERIES:], rows[:QUERIES])
    words = embed(chosen_words(passages(dictionary())))
    write_set("gcide-lookup-256-angular", rows[QUERIES:], words[:QUERIES], learn=words[QUERIES:])
