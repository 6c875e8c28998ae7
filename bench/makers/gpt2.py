"""The last hidden states of GPT-2, a twelve-layer decoder, on dictionary passages.

A few of their columns are very much wider than the others. Rows and queries never share a passage.
"""

import numpy as np
from tqdm import tqdm

from bench.makers import gcide
from bench.makers.layout import QUERIES, drawn, write_set
from bench.makers.packages import hub, needed
from bench.makers.transformer import BATCH_TOKENS, HEADS, attention, gelu, standardised

MODEL = "openai-community/gpt2"
LAYERS, TOKENS = 12, 32
UNSETTLED = 2  # a passage's first tokens have next to no context, and their states repeat
TEXTS, TEST_TEXTS = 3700, 300


class GPT2:
    def __init__(self) -> None:
        tokenizers, safetensors = needed("tokenizers", "tokenizers"), needed("safetensors.numpy", "safetensors")
        self.weights = safetensors.load_file(hub(MODEL, "model.safetensors"))
        self.tokenizer = tokenizers.Tokenizer.from_file(str(hub(MODEL, "tokenizer.json")))
        self.tokenizer.enable_truncation(TOKENS)

    def linear(self, name: str, x: np.ndarray) -> np.ndarray:
        product = x.reshape(-1, x.shape[-1]) @ self.weights[f"{name}.weight"]
        return (product + self.weights[f"{name}.bias"]).reshape(*x.shape[:-1], -1)

    def normalise(self, name: str, x: np.ndarray) -> np.ndarray:
        return standardised(x, 1e-5) * self.weights[f"{name}.weight"] + self.weights[f"{name}.bias"]

    def forward(self, tokens: np.ndarray) -> np.ndarray:
        """From (texts, tokens) to (texts, tokens, width)."""
        texts, length = tokens.shape
        causal = np.triu(np.full((length, length), -np.inf, np.float32), 1)
        x = self.weights["wte.weight"][tokens] + self.weights["wpe.weight"][:length]
        for layer in (f"h.{number}" for number in range(LAYERS)):
            mixed = self.linear(f"{layer}.attn.c_attn", self.normalise(f"{layer}.ln_1", x))
            queries, keys, values = mixed.reshape(texts, length, 3, HEADS, -1).transpose(2, 0, 3, 1, 4)
            x = x + self.linear(f"{layer}.attn.c_proj", attention(queries, keys, values, causal))
            hidden = gelu(self.linear(f"{layer}.mlp.c_fc", self.normalise(f"{layer}.ln_2", x)))
            x = x + self.linear(f"{layer}.mlp.c_proj", hidden)
        return self.normalise("ln_f", x)


def make() -> None:
    model = GPT2()
    batches = np.array_split(gcide.openings(model.tokenizer, TOKENS, TEXTS), TEXTS * TOKENS // BATCH_TOKENS)
    states = np.concatenate([model.forward(batch)[:, UNSETTLED:] for batch in tqdm(batches, "embedding", disable=None)])
    write_set("gpt2-768-euclidean", np.vstack(states[:-TEST_TEXTS]), drawn(np.vstack(states[-TEST_TEXTS:]), QUERIES))
