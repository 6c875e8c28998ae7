"""all-MiniLM-L6-v2, a six-layer BERT."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from bench.makers.packages import hub, needed
from bench.makers.transformer import BATCH_TOKENS, Transformer, attention

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
LAYERS, WIDTH = 6, 384
MAX_TOKENS = 32


class MiniLM(Transformer):
    epsilon = 1e-12

    def __init__(self, max_tokens: int = MAX_TOKENS) -> None:
        tokenizers, safetensors = needed("tokenizers", "tokenizers"), needed("safetensors.numpy", "safetensors")
        self.weights = safetensors.load_file(hub(MODEL, "model.safetensors"))
        self.tokenizer = tokenizers.Tokenizer.from_file(str(hub(MODEL, "tokenizer.json")))
        self.tokenizer.no_padding()
        self.tokenizer.enable_truncation(max_tokens)

    def embed(self, texts: list[str]) -> np.ndarray:
        """The mean of each text's token vectors."""
        means = np.empty((len(texts), WIDTH), np.float32)
        for number, vectors in self.token_vectors(texts):
            means[number] = vectors.mean(axis=0)
        return means

    def token_vectors(self, texts: list[str]) -> Iterator[tuple[int, np.ndarray]]:
        """Each text's number and its (tokens, WIDTH) vectors. Texts go by length, so that none needs padding."""
        tokens = [encoding.ids for encoding in self.tokenizer.encode_batch(texts)]
        by_length = defaultdict(list)
        for number, ids in enumerate(tokens):
            by_length[len(ids)].append(number)
        for length, numbers in by_length.items():
            for start in range(0, len(numbers), BATCH_TOKENS // length):
                batch = numbers[start : start + BATCH_TOKENS // length]
                yield from zip(batch, self._forward(np.array([tokens[number] for number in batch])), strict=True)

    def _forward(self, tokens: np.ndarray) -> np.ndarray:
        words, positions, types = (
            self.weights[f"embeddings.{kind}_embeddings.weight"] for kind in ("word", "position", "token_type")
        )
        x = self.normalise("embeddings", words[tokens] + positions[: tokens.shape[1]] + types[0])
        for number in range(LAYERS):
            layer = f"encoder.layer.{number}"
            heads = (self.heads(f"{layer}.attention.self.{part}", x) for part in ("query", "key", "value"))
            attended = self.linear(f"{layer}.attention.output.dense", attention(*heads))
            x = self.feed_forward(layer, self.normalise(f"{layer}.attention.output", x + attended))
        return x
