"""The Cora-ML dataset."""

from lit_guard.data.citation import CitationGraph


class CoraML(CitationGraph):
    """Cora-ML (Bojchevski and Günnemann 2018): 2,810 papers, 7,981 citations, 2,879 words and 7 topics.

    Example:
        >>> from datamodules import CoraML, PublishedMettack
        >>> data = CoraML(attack=PublishedMettack(rate=0.2))
    """

    _name = "cora_ml"
