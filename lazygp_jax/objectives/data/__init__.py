"""The papers' data sets, as NumPy arrays or SciPy CSR matrices.

Every loader takes `data_dir`. Given one, it reads from there and never touches the network. Given
None, it downloads from the canonical source into a cache. Nothing synthetic ever stands in.
"""

from lazygp_jax.objectives.data.images import cifar10, mnist
from lazygp_jax.objectives.data.sources import DataError, Dataset
from lazygp_jax.objectives.data.tables import MetaLearning, metalearning, parkinsons, pc4
from lazygp_jax.objectives.data.text import newsgroups, rcv1, real_sim

__all__ = [
    "DataError",
    "Dataset",
    "MetaLearning",
    "cifar10",
    "metalearning",
    "mnist",
    "newsgroups",
    "parkinsons",
    "pc4",
    "rcv1",
    "real_sim",
]
