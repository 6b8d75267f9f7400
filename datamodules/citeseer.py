"""The Citeseer dataset."""

from lit_guard.data.citation import CitationGraph


class Citeseer(CitationGraph):
    """Citeseer (Sen et al. 2008): 2,110 papers, 3,668 citations, 3,703 words and 6 topics.

    Example:
        >>> from datamodules import Citeseer, PublishedMettack
        >>> data = Citeseer(attack=PublishedMettack(rate=0.2))
    """

    _name = "citeseer"
