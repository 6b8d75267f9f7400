"""A small shop as a warehouse would export it, for the tests of a user's graph."""

import json

import numpy as np
import pandas as pd

from datamodules import GraphFiles


def shop(size=40, seed=0):
    """Accounts and transfers. A quarter are fraudsters, who log in more and mostly pay one another."""
    rng = np.random.default_rng(seed)
    fraud = np.arange(size) % 4 == 0
    accounts = pd.DataFrame(
        {
            "account_id": [f"ACC-{number:03}" for number in range(size)],
            "age": np.where(np.arange(size) % 7 == 1, np.nan, rng.integers(18, 80, size)),
            "balance": rng.lognormal(9, 2, size).round(2),
            "country": rng.choice(["DE", "FR", "US"], size),
            "signup": np.datetime64("2020-01-01") + rng.integers(1500, size=size),
            "logins": rng.poisson(np.where(fraud, 40, 10)),
            "verified": rng.random(size) < 0.7,
            "email": [f"user{number}@example.com" for number in range(size)],
            "is_fraud": fraud.astype(int),
        }
    )
    senders = np.arange(2 * size) % size
    receivers = (senders + 4 * rng.integers(1, 4, 2 * size) + (rng.random(2 * size) < 0.1)) % size
    ids = accounts["account_id"].to_numpy()
    transfers = pd.DataFrame(
        {
            "txn_id": range(2 * size),
            "from_account": ids[senders],
            "to_account": ids[receivers],
            "amount": rng.lognormal(4, 1, 2 * size).round(2),
        }
    )
    return accounts, transfers


def saved(folder, nodes, edges, names=("nodes.csv", "edges.csv")):
    """Write DataFrames or text, in the format of each name."""
    folder.mkdir(exist_ok=True)
    for name, table in zip(names, (nodes, edges), strict=True):
        path = folder / name
        if isinstance(table, str):
            path.write_text(table, "utf-8")
        elif ".json" in name:
            table.to_json(path, orient="records", lines=".jsonl" in name, date_format="iso")
        else:
            {".parquet": table.to_parquet, ".xlsx": table.to_excel}.get(path.suffix, table.to_csv)(
                path, index=False
            )
    return str(folder)


def ring(size, names="source,target", row="{0},{1}"):
    return "\n".join([names, *(row.format(n, (n + 1) % size) for n in range(size))]) + "\n"


def pairs(graph):
    return {frozenset(map(graph.node_id, pair)) for pair in graph.edge_index.T.tolist()}


def for_checkpoint(data, trained):
    """`data` as `predict` loads it for a checkpoint that was trained on `trained`."""
    data = GraphFiles(data) if isinstance(data, str) else data
    data.needs_labels = False
    data.use_encoding(trained and json.loads(json.dumps(trained.fitted_encoding(), allow_nan=False)))
    return data
