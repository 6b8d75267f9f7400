"""Write a graph to try the audit on: python examples/fake_accounts.py [FOLDER]

1,000 users link mostly within their own town. Each of 20 fake accounts copies a user's columns, and links to three
users and to half of the other fakes. Their ids begin with `fake`, which means nothing to the audit.
"""

import sys
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

USERS, TOWNS, FAKES, LINKS = 1000, 10, 20, 4000


def write_accounts(folder: Path, seed: int = 0) -> None:
    random, town = np.random.default_rng(seed), np.arange(USERS) % TOWNS
    interests = random.normal(size=(TOWNS, 16))[town] + random.normal(size=(USERS, 16))
    source, anyone = random.integers(USERS, size=(2, LINKS))
    target = np.where(random.random(LINKS) < 0.95, anyone - town[anyone] + town[source], anyone)
    pairs = {(min(pair), max(pair)) for pair in zip(source, target, strict=True) if pair[0] != pair[1]}

    fakes = range(USERS, USERS + FAKES)
    pairs |= {pair for pair in combinations(fakes, 2) if random.random() < 0.5}
    pairs |= {(user, fake) for fake in fakes for user in random.choice(USERS, 3)}
    interests = np.concatenate([interests, random.choice(interests, FAKES)])

    ids = np.array([f"{'fake' if number in fakes else 'user'}-{number}" for number in range(USERS + FAKES)])
    folder.mkdir()
    pd.DataFrame(interests.round(3), ids).add_prefix("interest_").to_csv(
        folder / "nodes.csv", index_label="id"
    )
    pd.DataFrame(ids[np.array(sorted(pairs))], columns=["source", "target"]).to_csv(
        folder / "edges.csv", index=False
    )


if __name__ == "__main__":
    wanted = Path(sys.argv[1] if sys.argv[1:] else "accounts")
    if wanted.exists():
        sys.exit(f"{wanted} exists already. Remove it, or name another folder.")
    write_accounts(wanted)
