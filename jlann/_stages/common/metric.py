"""The metrics, as kernels know them.

Kernels rank by a *key*: the squared distance under l2, and the distance itself under the others.
"""

COSINE, L2, IP = range(3)
CODES = {"cosine": COSINE, "l2": L2, "ip": IP}
