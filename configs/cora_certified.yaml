# AnchorGuard's form with proofs, on clean Cora. It draws no random numbers, so one run is enough.
format: 1
runs: 1
model:
  defense:
    class_path: AnchorGuard
    init_args: {certified: true}
data:
  class_path: Cora
