"""The datamodules for the user's own graph, from files or from a Python object."""

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal

from lit_guard.data.converted import load_once
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.data.io.locate import Source, read_graph
from lit_guard.data.loading import Loaded
from lit_guard.data.options import Name, Names
from lit_guard.data.user_graph import InMemoryGraph, UserGraph, options_among


class GraphFiles(UserGraph, GraphDataModule):
    """A graph in files: two tables, GraphML, GEXF, node-link JSON, a .npz, an adjacency or OGB's raw folder.

    A table is CSV, Parquet, .xlsx or JSON Lines, and its columns become features. A column is given by its name,
    or by its number from 1; -1 is the last.

    - **Files.** Names such as nodes, accounts, edges and transactions tell tables apart, and a folder of parts is one
      table. Unused files are named. GraphML's groups are flattened, and XML entities refused.
    - **A poisoned adjacency** as `edges_file` is trained on, and its difference counts as the known flips. One of the
      largest component alone restricts the graph to that.
    - **Text** may have any usual encoding, separator and line ending, gzip, `#` lines or a title of up to 50 lines.
      With no header it is `source, target[, weight]` or `id, label[, split], features`, where a last column of text
      after numbers is the label. pandas' header `0,1` reads as an edge, so name those columns. Czech or Turkish can
      pass for cp1252, so give `encoding`.
    - **Ids and labels** are text: `007` and `7` differ, but `7.0` and `7` match. In arrays, NaN, -100 and -1 mean no
      label, unless the labels are just -1 and 1.
    - **Edges.** Self-loops and weights of 0 are dropped. A repeated edge sums its weights and keeps its first row's
      features. An undirected edge given both ways takes the larger weight.
    - **Scaling.** Numbers stay as they are if no column's root mean square, zeros aside, is above 20 or ten times the
      smallest; wide tables get more room. Otherwise all but 0/1 columns become z-scores within ±10, after a logarithm
      if they have heavy tails. Mostly-zero columns keep their zeros. Dates are days since 1970, scaled; two-digit
      years end at 2049, or today for births.
    - **With no features,** five are z-scored logs of a node's and its neighbours' degrees, and 64 are drawn from its
      id and averaged over four steps of the graph. They are derived again after an attack.
    - **The split** comes from the first of `time_column`, `split_shares`, `split`, the graph's own column or masks, a
      `split.*` file, and 10/10/80 within each class. Unlabelled nodes are in none. In a split file, numbers count the
      nodes from 0, unless they can only be ids or the ids are those numbers in another order. If they cover just the
      largest component, they count its nodes.

    Args:
        path: The folder, the file of the graph or the table of edges.
        edges_file: The table of edges, if it is not found by itself; or a poisoned adjacency to lay over the
            graph. Like the next three, it is looked for in the current folder, then in the graph's.
        nodes_file: The table of nodes.
        features_file: Features in a file of their own: an array, a table, or JSON with a list for each id.
        labels_file: Labels in a file of their own.
        encoding: The code page of tables that are not Unicode, such as cp1251.

    Example:
        >>> import pathlib, tempfile
        >>> from datamodules import GraphFiles
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> rows = "".join(f"a{n},{n % 2},{1000 * n},{'US' if n < 3 else 'FR'}\\n" for n in range(6))
        >>> (folder / "accounts.csv").write_text("account_id,is_fraud,balance,country\\n" + rows)
        >>> (folder / "transfers.csv").write_text("sender,receiver\\na0,a2\\na1,a3\\n")
        >>> GraphFiles(str(folder)).clean().x.shape
    """

    path_arguments: ClassVar[tuple[str, ...]] = (
        "path",
        "split",
        "edges_file",
        "nodes_file",
        "features_file",
        "labels_file",
    )

    def __init__(
        self,
        path: str,
        edges_file: str | None = None,
        nodes_file: str | None = None,
        features_file: str | None = None,
        labels_file: str | None = None,
        id_column: Name | None = None,
        label_column: Names = None,
        split_column: Name | None = None,
        source_column: Name | None = None,
        target_column: Name | None = None,
        weight_column: Name | None = None,
        edge_feature_columns: Names = None,
        ignore_columns: Names = None,
        no_label: Names = None,
        encoding: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
        **kwargs: Any,
    ) -> None:
        given = options_among(locals())
        super().__init__(**kwargs)
        self.path = path
        self._names = {
            "edges": edges_file,
            "nodes": nodes_file,
            "features": features_file,
            "labels": labels_file,
        }
        self._options = replace(self._options, **given)

    def _source(self) -> Source:
        return read_graph(Path(self.path).expanduser(), self._names, self._current_options())

    def _load_source(self) -> Loaded:
        if type(self)._source is not GraphFiles._source:
            return super()._load_source()
        options = self._current_options()
        named, settings = [*self._names.values(), options.split], (self._names, vars(options), self.seed)
        return load_once(Path(self.path).expanduser(), named, settings, super()._load_source)


class GraphObject(InMemoryGraph, GraphDataModule):
    """A PyG `Data`, a NetworkX graph, a DeepRobust `Dataset` or DataFrames. It is left as it is.

    It is read by the rules of `GraphFiles`, but a PyG or DeepRobust object's features are scaled only on request.

    Example:
        >>> import pandas as pd
        >>> from datamodules import GraphObject
        >>> nodes = pd.DataFrame({"id": list("abcdef"), "label": [0, 1] * 3, "age": [31, 45, None, 19, 62, 27]})
        >>> edges = pd.DataFrame({"source": ["a", "b"], "target": ["c", "d"]})
        >>> GraphObject((nodes, edges)).clean().x.shape
    """
