# AnchorGuard where edges do not join like nodes. Run it in a folder that holds these two files of
# Platonov et al. (2023), from github.com/yandex-research/heterophilous-graphs.
format: 1
runs: 1
grid:
  - &graphs
    datasets: [GraphFiles]
    data.path: [actor.npz, squirrel_filtered.npz]
    data.split_index: [0, 1, 2]
    backbones: [GCN]
    defenses: [null, EdgeFree, AnchorGuard]
  - {<<: *graphs, backbones: [MLP], defenses: [null]}
