# Every defense on the graphs made against every other, with three attack seeds, by an attacker who knows the
# validation nodes (aim test) and by one who does not (aim held_out). The base class Defense is no defense.
format: 1
runs: 1
grid:
  - &crossed
    datasets: [Cora]
    data.seed: [0, 1, 2]
    attacks: [AdaptivePRBCD]
    rates: [0.2]
    data.attack.aim: [test, held_out]
    data.attack.defense: [Defense, Jaccard, SVD, GNNGuard, RepairGuard, AnchorGuard]
    backbones: [GCN]
    defenses: [null, Jaccard, SVD, GNNGuard, RepairGuard, AnchorGuard]
  - {<<: *crossed, attacks: [AdaptiveGreedy], data.attack.defense: [AnchorGuard]}
  # AnchorGuard's choice at other budgets, and against attackers who count on a strength.
  - &hidden
    <<: *crossed
    attacks: [AdaptivePRBCD, AdaptiveGreedy]
    rates: [0.1, 0.5]
    data.attack.aim: [held_out]
    data.attack.defense: [AnchorGuard]
    defenses: [AnchorGuard]
  - <<: *hidden
    attacks: [AdaptiveGreedy]
    rates: [0.1, 0.2, 0.5]
    data.attack.defense: [{class_path: AnchorGuard, init_args: {strength: 4}}]
  - <<: *hidden
    data.seed: [0]
    attacks: [AdaptivePRBCD]
    rates: [0.2]
    data.attack.aim: [test, held_out]
    data.attack.defense: [{class_path: AnchorGuard, init_args: {strength: 8}}]
