"""Real vector sets made from Debian and PyPI packages, in the ann-benchmarks layout.

    name                         rows       made from
    fashion-mnist-784-euclidean  60,000     Fashion-MNIST (Zalando Research, MIT): the standard set itself
    photosift-128-euclidean      1,000,000  SIFT descriptors of the photographs in Debian's wallpaper packages
    gcide-256-angular            400,000    passages of the GNU Collaborative International Dictionary of English,
                                            embedded by WordLlama's l2_supercat
    gcide-256-dot                400,000    the same vectors, searched by inner product
    wordnet-minilm-384-angular   100,000    glosses of WordNet (Princeton University), embedded by all-MiniLM-L6-v2
    wordnet-tokens-384-chamfer   20,000     the same model's vector for each token, one set of them a gloss

They need `apt-get` and `dpkg`; all but the first also need `pip install opencv-python-headless tokenizers safetensors`.
"""

from bench.makers import fashion_mnist, gcide, photosift, wordnet

MAKERS = {
    "fashion-mnist-784-euclidean": fashion_mnist.make,
    "photosift-128-euclidean": photosift.make,
    "gcide-256-angular": gcide.make,
    "gcide-256-dot": gcide.make,
    "wordnet-minilm-384-angular": wordnet.make,
    "wordnet-tokens-384-chamfer": wordnet.make,
}
