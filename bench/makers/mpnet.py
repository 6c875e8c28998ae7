"""Dictionary passages through all-mpnet-base-v2, a twelve-layer encoder.

One set has the means of overlapping spans of tokens, so that its rows are related as the chunks of a document are. The
other has the keys of one attention head, searched with that head's queries. Rows and queries never share a passage.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from tqdm import tqdm

from bench.dataset import Dataset, data_dir
from bench.makers import gcide
from bench.makers.layout import LEARN, QUERIES, drawn, write_set
from bench.makers.packages import hub, needed
from bench.makers.transformer import BATCH_TOKENS, Transformer, attention

MODEL = "sentence-transformers/all-mpnet-base-v2"
LAYERS, TOKENS = 12, 32
LAYER, HEAD = 5, 3  # whose keys and queries make the attention set
SPAN, ROWS = 3, 150_000
TEXTS, TEST_TEXTS, LEARN_TEXTS = 5800, 400, 400


def offset_classes(tokens: int) -> np.ndarray:
    """Which of 32 learnt biases token i gives to token j: 16 for each direction, exact up to 8 and then logarithmic."""
    offsets = np.arange(tokens) - np.arange(tokens)[:, None]
    lengths = np.abs(offsets)
    coarse = 8 + (2 * np.log2(lengths.clip(min=8) / 8)).astype(int)
    return np.where(lengths < 8, lengths, coarse.clip(max=15)) + 16 * (offsets > 0)


class MPNet(Transformer):
    epsilon = 1e-5

    def __init__(self) -> None:
        tokenizers, safetensors = needed("tokenizers", "tokenizers"), needed("safetensors.numpy", "safetensors")
        self.weights = safetensors.load_file(hub(MODEL, "model.safetensors"))
        self.tokenizer = tokenizers.Tokenizer.from_file(str(hub(MODEL, "tokenizer.json")))
        self.tokenizer.no_padding()
        self.tokenizer.enable_truncation(TOKENS)

    def forward(self, tokens: np.ndarray) -> list[np.ndarray]:
        """Each token's final vector, and its query and key in the chosen head; the two end markers are dropped."""
        words, positions = (self.weights[f"embeddings.{kind}_embeddings.weight"] for kind in ("word", "position"))
        bias = np.moveaxis(self.weights["encoder.relative_attention_bias.weight"][offset_classes(TOKENS)], -1, 0)
        x = self.normalise("embeddings", words[tokens] + positions[2 : TOKENS + 2])  # 0 and 1 are kept for padding
        for number in range(LAYERS):
            layer = f"encoder.layer.{number}"
            queries, keys, values = (self.heads(f"{layer}.attention.attn.{part}", x) for part in "qkv")
            if number == LAYER:
                head = [queries[:, HEAD], keys[:, HEAD]]
            attended = self.linear(f"{layer}.attention.attn.o", attention(queries, keys, values, bias))
            x = self.feed_forward(layer, self.normalise(f"{layer}.attention", x + attended))
        return [part[:, 1:-1].copy() for part in (x, *head)]


def make() -> None:
    model = MPNet()
    batches = np.array_split(gcide.openings(model.tokenizer, TOKENS, TEXTS), TEXTS * TOKENS // BATCH_TOKENS)
    outputs = map(model.forward, tqdm(batches, "embedding", disable=None))
    vectors, queries, keys = map(np.concatenate, zip(*outputs, strict=True))
    spans = sliding_window_view(vectors, SPAN, axis=1).mean(axis=-1)
    rest, test = slice(-TEST_TEXTS), slice(-TEST_TEXTS, None)
    write_set("mpnet-768-angular", drawn(np.vstack(spans[rest]), ROWS), drawn(np.vstack(spans[test]), QUERIES))
    write_set(
        "attention-64-dot",
        np.vstack(keys[rest][:-LEARN_TEXTS]),
        drawn(np.vstack(queries[test]), QUERIES),
        learn=drawn(np.vstack(queries[rest][-LEARN_TEXTS:]), LEARN),
    )


def make_signs() -> None:
    if not (path := data_dir() / "mpnet-768-angular.hdf5").exists():
        make()
    data = Dataset.read(path)
    write_set("mpnet-768-hamming", data.train > 0, data.test > 0)
