"""The PROTEINS dataset."""

from lit_guard.data.tu_dataset import TUGraphs


class PROTEINS(TUGraphs):
    """PROTEINS (Borgwardt et al. 2005): 1,113 proteins, enzymes or not. The features are the 3 kinds of structure.

    Example:
        >>> from datamodules import PROTEINS
        >>> PROTEINS(folds=5).tasks()
    """

    _name, _graphs = "PROTEINS", 1113
