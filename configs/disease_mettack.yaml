# The protein network with 20% of its edges flipped by Mettack, anew for each of the ten diseases.
format: 1
runs: 1
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: DiseasePathways
  init_args:
    attack:
      class_path: Mettack
      init_args: {rate: 0.2, flips_per_step: 1000}
