"""Writes generated graphs as .npy files, a part at a time: nodes in topics, topics in classes, ids in no order."""

from pathlib import Path

import numpy as np
from scipy.sparse import csr_array, save_npz

CLASSES, TOPIC_SIZE, EDGES_A_NODE = 10, 200, 10
#: The share of the edges within a topic, within a class, and anywhere.
EDGE_SHARES = (0.66, 0.09, 0.25)
# Some drawn edges are repeats or self-loops, which loading drops.
_SPARE, _PART, _SMALL_PART = 1.028, 2**19, 2**14
_ARRAYS = ("edges", "features", "labels")


def write_graph(folder: Path, edges: int, features: int = 64, words: int | None = None) -> None:
    """Write at least `edges` distinct edges among a tenth as many nodes. With `words` a node, features are sparse."""
    rng, nodes = np.random.default_rng(0), edges // EDGES_A_NODE
    topics = max(1, nodes // (CLASSES * TOPIC_SIZE)) * CLASSES
    node_at = rng.permutation(nodes).astype(np.int32)
    topic = np.empty(nodes, np.int64)
    topic[node_at] = np.arange(nodes) * topics // nodes
    labels = topic * CLASSES // topics
    np.save(folder / "labels.npy", labels)
    with (folder / "edges.npy").open("wb") as file:
        count = int(edges * _SPARE)
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<i4", "fortran_order": False, "shape": (count, 2)}
        )
        for start in range(0, count, _PART):
            source = rng.integers(nodes, size=min(_PART, count - start))
            groups = rng.choice([topics, CLASSES, 1], len(source), p=EDGE_SHARES)
            target = ((source * groups // nodes + rng.random(len(source))) * nodes / groups).astype(np.int64)
            file.write(node_at[np.stack([source, target.clip(max=nodes - 1)], axis=1)].data)
    if words is not None:
        save_npz(folder / "features.npz", _draw_words(rng, topic, labels, features, words), compressed=False)
        return
    of_class, of_topic = (rng.standard_normal((size, features), np.float32) for size in (CLASSES, topics))
    with (folder / "features.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (nodes, features)}
        np.lib.format.write_array_header_1_0(file, header)
        for rows in (slice(start, start + 2**14) for start in range(0, nodes, 2**14)):
            x = 0.16 * of_class[labels[rows]] + 0.45 * of_topic[topic[rows]]
            file.write(((x + rng.standard_normal(x.shape, np.float32)) / np.float32(features**0.5)).data)


def rewrite_as_tables(folder: Path, features: int = 8) -> None:
    """Replace the arrays by edges.csv and nodes.csv, with text ids and the first few features."""
    edges, x, labels = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in _ARRAYS)
    with (folder / "edges.csv").open("w") as file:
        file.write("source,target\n")
        for start in range(0, len(edges), _SMALL_PART):
            file.writelines(f"user-{u},user-{v}\n" for u, v in edges[start : start + _SMALL_PART].tolist())
    with (folder / "nodes.csv").open("w") as file:
        file.write(",".join(["id", "label", *(f"x{column}" for column in range(features))]) + "\n")
        row_format = "user-%d,class-%d" + ",%.3f" * features + "\n"
        for start in range(0, len(x), _SMALL_PART):
            rows = enumerate(x[start : start + _SMALL_PART, :features].tolist(), start)
            file.writelines(row_format % (node, labels[node], *row) for node, row in rows)
    del edges, x, labels
    for name in _ARRAYS:
        (folder / f"{name}.npy").unlink()


def _draw_words(
    rng: np.random.Generator, topic: np.ndarray, labels: np.ndarray, width: int, words: int
) -> csr_array:
    """A third of a node's words are its topic's, a sixth its class's, and the rest any."""
    of_topic, of_class = (
        rng.integers(width, size=(topic.max() + 1, 30)),
        rng.integers(width, size=(CLASSES, 500)),
    )
    parts = [
        of_topic[topic[:, None], rng.integers(30, size=(len(topic), words // 3))],
        of_class[labels[:, None], rng.integers(500, size=(len(topic), words // 6))],
        rng.integers(width, size=(len(topic), words - words // 3 - words // 6)),
    ]
    col = np.hstack(parts).ravel()
    counts = csr_array(
        (np.ones(len(col), np.float32), col, np.arange(0, len(col) + 1, words)), (len(topic), width)
    )
    counts.sum_duplicates()
    return counts.sign()
