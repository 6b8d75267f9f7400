"""A small export of accounts and transfers, in which fraud shows in the columns and in the company kept."""

import numpy as np
import pandas as pd

import lit_guard

START = np.datetime64("2023-01-01")


def bank(size=400, seed=0, signal=1.0):
    random = np.random.default_rng(seed)
    fraud, opened = random.random(size) < 0.22, random.integers(0, 360, size)
    accounts = pd.DataFrame(
        {
            "account_id": [f"A{number}" for number in range(size)],
            "age": (random.normal(45, 10, size) - 8 * signal * fraud).round(),
            "balance": np.exp(random.normal(7, 1, size) - signal * fraud).round(2),
            "refunds": random.poisson(0.1 + 0.2 * fraud),
            "country": random.choice(["FR", "US", "DE"], size),
            "signup_date": (START + opened).astype(str),
            "is_fraud": fraud.astype(int),
        }
    )
    ends = random.integers(0, size, (2, 6 * size))
    ends = ends[:, (fraud[ends[0]] == fraud[ends[1]]) | (random.random(6 * size) < 0.5)]
    sent = START + opened[ends].max(0) + random.integers(0, 120, ends.shape[1])
    ids = accounts["account_id"].to_numpy()
    amount = random.integers(1, 500, ends.shape[1])
    columns = {"from_account": ids[ends[0]], "to_account": ids[ends[1]], "amount": amount}
    return accounts, pd.DataFrame(columns | {"sent_at": sent.astype(str)})


def export(folder, accounts, transfers):
    folder.mkdir(exist_ok=True)
    accounts.to_csv(folder / "accounts.csv", index=False)
    transfers.to_csv(folder / "transactions.csv", index=False)
    return folder


def train(data, **options):
    return lit_guard.train(
        data=data, **{"runs": 1, "max_epochs": 15, "min_epochs": 0, "defense": None} | options
    )
