"""Poison a graph, find the forged edges, repair it and compare defenses: python examples/tour.py

Each `# %%` starts a cell, so Jupyter and VS Code open this as a notebook too. It needs no download.
"""

# %% Any PyG Data will do. This one is generated: papers, their words and their citations.
from torch_geometric.data import Data

import lit_guard
from datamodules import Synthetic
from lit_guard.attacks import Mettack

generated = Synthetic(nodes=300).clean()
data = Data(x=generated.x, edge_index=generated.edge_index, y=generated.y)

# %% Forge edges, as an attacker would.
poisoned = lit_guard.poison(data, Mettack(rate=0.1))

# %% Look for them, with no knowledge of the clean graph.
found = lit_guard.audit(poisoned, top=50)
forged = set(map(tuple, poisoned.edge_index[:, poisoned.edge_forged].T.tolist()))
hits = sum((edge.source, edge.target) in forged for edge in found.flagged.itertuples())
print(f"{hits} of the 50 most suspicious edges are forged")

# %% A repaired copy, for a model of your own that takes edge weights.
repaired = lit_guard.repair(poisoned)
print(f"{int(repaired.pseudo_mask.sum())} nodes got a guessed label")

# %% Or train here, with and without a defense.
for defense in (None, "GNNGuard"):
    result = lit_guard.train(data=poisoned, defense=defense, runs=1)
    print(f"{defense or 'No defense'}: {result.metrics['test/accuracy'].mean:.3f}")

# %% Each node's class, from the last result.
print(lit_guard.predict(result).head())
