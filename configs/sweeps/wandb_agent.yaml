# A sweep for W&B's own agents, not for `lit-guard sweep`. From the root of a checkout, when logged in:
#   wandb sweep --project lit-guard configs/sweeps/wandb_agent.yaml
# and then the `wandb agent` command that it prints, on each machine.
program: train.py
name: defenses-under-mettack
method: grid
# A search must select by validation accuracy, never by test accuracy.
metric: {name: val/accuracy, goal: maximize}
parameters:
  model.backbone:
    values: [GCN, GAT, GIN]
  model.defense:
    values: [none, Jaccard, SVD, GNNGuard]
  data.attack.rate:
    values: [0, 0.1, 0.2]
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - --config=gin_mettack.yaml
  - ${args}
