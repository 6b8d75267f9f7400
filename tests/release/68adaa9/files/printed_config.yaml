format: 1
runs: 5
seed_everything: 0
patience: 10
monitor: null
out: null
ckpt_path: null
checkpoint_seconds: 180.0
data:
  class_path: Cora
  init_args:
    split: null
    random_split: false
    attack:
      class_path: PublishedMettack
      init_args:
        rate: 0.2
    root: null
    seed: 0
    attack_time: poisoning
    inductive: null
model:
  defense:
    class_path: GNNGuard
    init_args:
      similarity: cosine
      floor: 0.1
      stay_dropped: true
      weighting: true
      pruning: true
      threshold: 0.5
      memory: true
      bare: false
      orbits: 73
      orbit_file: null
  hidden_channels: 16
  num_layers: 2
  dropout: 0.5
  backbone_args: null
  lr: 0.01
  weight_decay: 0.0005
  sampler: null
  chunk_edges: null
  class_weights: null
  backbone: GIN
wandb:
  mode: null
  project: null
  entity: null
  group: null
  name: null
  tags: []
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 200
  min_epochs: 100
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: null
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
