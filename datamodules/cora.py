"""The Cora dataset."""

from lit_guard.data.citation import CitationGraph


class Cora(CitationGraph):
    """Cora (McCallum et al. 2000): 2,485 papers, 5,069 citations, 1,433 words and 7 topics.

    Example:
        >>> from datamodules import Cora, PublishedMettack
        >>> data = Cora(attack=PublishedMettack(rate=0.2))
    """

    _name = "cora"
