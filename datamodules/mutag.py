"""The MUTAG dataset."""

from lit_guard.data.tu_dataset import TUGraphs


class MUTAG(TUGraphs):
    """MUTAG (Debnath et al. 1991): 188 molecules, mutagenic or not. The features are the 7 kinds of atom.

    Example:
        >>> from datamodules import MUTAG
        >>> MUTAG(folds=5).tasks()
    """

    _name, _graphs = "MUTAG", 188
