"""Real vector sets made from Debian, PyPI and npm packages, in the ann-benchmarks layout.

    name                         rows       made from
    fashion-mnist-784-euclidean  60,000     Fashion-MNIST (Zalando Research, MIT): the standard set itself
    photosift-128-euclidean      1,000,000  SIFT descriptors of the photographs in Debian's wallpaper packages
    gcide-256-angular            400,000    passages of the GNU Collaborative International Dictionary of English,
                                            embedded by WordLlama's l2_supercat
    gcide-256-dot                400,000    the same vectors, searched by inner product
    gcide-lookup-256-angular     400,000    the same vectors, searched with single words
    wordnet-minilm-384-angular   100,000    glosses of WordNet (Princeton University), embedded by all-MiniLM-L6-v2
    wordnet-tokens-384-chamfer   20,000     the same model's vector for each token, one set of them a gloss
    glove6b-100-angular          339,479    GloVe 6B word vectors (Stanford University, PDDL)
    mpnet-768-angular            150,000    means of three-token spans of the dictionary's passages, from
                                            all-mpnet-base-v2
    attention-64-dot             150,000    the keys of one of that model's attention heads, searched with its queries
    gpt2-768-euclidean           102,000    the last hidden states of GPT-2 (OpenAI, MIT) on such passages
    mpnet-768-hamming            150,000    the signs of mpnet-768-angular
    phash-64-hamming             1,000,000  perceptual hashes of crops of the wallpaper photographs
    morgan-2048-jaccard                     fingerprints of the molecules in a file of SMILES, by RDKit

In the lookup and attention sets the queries are unlike the rows, and `learn` holds more of them to tune on.
`linux` makes any number of rows from the Linux source, for the studies of large indexes.

GloVe needs `npm`, and the fingerprints `pip install rdkit`.
The others need `apt-get` and `dpkg`, and all but the first of them also need
`pip install opencv-python-headless tokenizers safetensors`.
"""

from bench.makers import fashion_mnist, gcide, glove, gpt2, mpnet, phash, photosift, wordnet

MAKERS = {
    "fashion-mnist-784-euclidean": fashion_mnist.make,
    "photosift-128-euclidean": photosift.make,
    "gcide-256-angular": gcide.make,
    "gcide-256-dot": gcide.make,
    "gcide-lookup-256-angular": gcide.make,
    "glove6b-100-angular": glove.make,
    "mpnet-768-angular": mpnet.make,
    "attention-64-dot": mpnet.make,
    "gpt2-768-euclidean": gpt2.make,
    "mpnet-768-hamming": mpnet.make_signs,
    "phash-64-hamming": phash.make,
    "wordnet-minilm-384-angular": wordnet.make,
    "wordnet-tokens-384-chamfer": wordnet.make,
}
