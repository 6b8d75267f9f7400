"""A generated shop of users and devices, whose labels show only through shared devices.

python -m benchmarks.shop [--runs 5] [--users 2000] [--signal NAME ...] [--backbone GCN] [--rate 0.1]

Trains on its tables and on the same `HeteroData`, and audits it under random flips. The audit is also tried on a
market of users and items, which has eight tastes, uneven degrees and no features.
"""

import argparse
import tempfile
from pathlib import Path
from statistics import fmean, pstdev
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import HeteroData

import lit_guard
from lit_guard._utils.console import silence

#: How a fraudster's devices give them away: by their columns, by being shared widely, or only by who else uses them.
SIGNALS = ("columns", "sharing", "company")


def make_shop(users: int = 2000, signal: str = "columns", seed: int = 0) -> dict[str, pd.DataFrame]:
    """Return the tables. Two in five users are fraudsters, whose own columns are noise. Each uses three devices."""
    random = np.random.default_rng(seed)
    is_fraud = random.random(users) < 0.4
    honest, shady = {"columns": (users // 7, users // 10), "sharing": (users, users // 25)}.get(
        signal, (users // 7, users // 10)
    )
    # One login in twenty is on a device of the other kind.
    on_shady = is_fraud.repeat(3) ^ (random.random(3 * users) < 0.05)
    picks = np.where(
        on_shady, honest + random.integers(shady, size=3 * users), random.integers(honest, size=3 * users)
    )
    names = random.permutation(honest + shady)
    devices = pd.DataFrame({"device_id": names})
    if signal == "columns":
        for column in ("risk", "resets"):
            devices[column] = (
                2.0 * (np.arange(len(names)) >= honest) + random.normal(size=len(names))
            ).round(3)
    noise = {name: random.normal(size=users).round(3) for name in ("age", "spend", "visits")}
    return {
        "users": pd.DataFrame({"user_id": range(users), **noise, "is_fraud": is_fraud.astype(int)}),
        "devices": devices.sort_values("device_id", ignore_index=True),
        "logins": pd.DataFrame({"user_id": np.arange(users).repeat(3), "device_id": names[picks]}),
    }


def make_market(users: int = 2000, tastes: int = 8, seed: int = 0) -> HeteroData:
    """Return users who buy five items on average, some far more popular than others. One in ten is of any taste."""
    random, data = np.random.default_rng(seed), HeteroData()
    taste, items = random.integers(tastes, size=users), 3 * users // 10
    buyers, popularity = np.arange(users).repeat(random.geometric(0.2, users)), random.lognormal(size=items)
    wanted = np.where(
        random.random(len(buyers)) < 0.1, random.integers(tastes, size=len(buyers)), taste[buyers]
    )
    bought = np.empty_like(buyers)
    for own in range(tastes):
        odds = popularity * (np.arange(items) % tastes == own)
        bought[wanted == own] = random.choice(items, (wanted == own).sum(), p=odds / odds.sum())
    data["user"].y, data["item"].num_nodes = torch.tensor(taste), items
    data["user", "buys", "item"].edge_index = torch.tensor(np.stack([buyers, bought]))
    return data


def audit_roc_auc(data: HeteroData, rate: float) -> float:
    with silence():
        found = lit_guard.audit(data, attack={"class_path": "Random", "init_args": {"rate": rate}})
    return found.summary["attack"]["roc_area"]


def as_hetero(shop: dict[str, pd.DataFrame]) -> HeteroData:
    data, users, devices = HeteroData(), shop["users"], shop["devices"]
    data["user"].x = torch.tensor(users[["age", "spend", "visits"]].to_numpy(np.float32))
    data["user"].y = torch.tensor(users["is_fraud"].to_numpy())
    data["device"].num_nodes = len(devices)
    if devices.shape[1] > 1:
        data["device"].x = torch.tensor(devices.iloc[:, 1:].to_numpy(np.float32))
    data["user", "logins", "device"].edge_index = torch.tensor(shop["logins"].to_numpy().T)
    return data


def write_tables(shop: dict[str, pd.DataFrame], folder: Path) -> Path:
    for name, table in shop.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--runs", type=int, default=5, help="Each has a shop, a split and weights of its own."
    )
    parser.add_argument("--users", type=int, default=2000)
    parser.add_argument("--signal", nargs="+", choices=SIGNALS, default=SIGNALS)
    parser.add_argument("--backbone", default="GCN")
    parser.add_argument("--rate", type=float, default=0.1)
    options = parser.parse_args()
    for signal in options.signal:
        rows = []
        for seed in range(options.runs):
            shop = make_shop(options.users, signal, seed)
            data = as_hetero(shop)
            shared: dict[str, Any] = {"runs": 1, "seed": seed, "backbone": options.backbone}
            no_edges: dict[str, Any] = shared | {"backbone": "MLP"}
            with tempfile.TemporaryDirectory() as folder, silence():
                results = {
                    "tables": lit_guard.train(data=write_tables(shop, Path(folder)), **shared),
                    "HeteroData": lit_guard.train(data=data, **shared),
                    "MLP": lit_guard.train(data=data, **no_edges),
                }
                rows.append({name: result.metrics["test/accuracy"].mean for name, result in results.items()})
                if options.rate:
                    rows[-1]["audit's ROC AUC"] = audit_roc_auc(data, options.rate)
        scores = (
            f"{name} {fmean(its):.3f} ± {pstdev(its):.3f}"
            for name in rows[0]
            for its in [[row[name] for row in rows]]
        )
        print(f"{signal}: {', '.join(scores)}", flush=True)
    if options.rate:
        areas = [
            audit_roc_auc(make_market(options.users, seed=seed), options.rate) for seed in range(options.runs)
        ]
        print(f"market: audit's ROC AUC {fmean(areas):.3f} ± {pstdev(areas):.3f}")


if __name__ == "__main__":
    main()
