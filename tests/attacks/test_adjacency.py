import numpy as np
from scipy.sparse import csr_array

from lit_guard.attacks.common.adjacency import toggle


def test_toggling_leaves_each_row_sorted():
    unsorted = csr_array((np.ones(6), [2, 0, 1, 2, 0, 3], [0, 2, 3, 5, 6]), shape=(4, 4))
    flipped = toggle(unsorted, np.array([0, 0]), np.array([3, 1]), directed=False)
    assert flipped.indices.tolist() == [0, 1, 2, 3, 0, 1, 0, 2, 0, 3]
