"""The Polblogs dataset."""

from lit_guard.data.citation import CitationGraph


class Polblogs(CitationGraph):
    """Polblogs (Adamic and Glance 2005): 1,222 blogs, 16,714 links and 2 camps. Its features are the identity.

    Example:
        >>> from datamodules import Polblogs, PublishedMettack
        >>> data = Polblogs(attack=PublishedMettack(rate=0.2))
    """

    _name = "polblogs"
