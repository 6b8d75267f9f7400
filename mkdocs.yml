site_name: lit-guard
site_description: Defend, attack and compare graph neural networks
strict: true
use_directory_urls: false  # so that the site opens from disk

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      # Keeps letters such as ω in anchors, as GitHub does.
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Train and predict: training.md
      - Use your own graph: your-graph.md
      - Work in Python: python.md
      - Audit a graph: audit.md
      - Evaluate a model's robustness: evaluate.md
      - Compare defenses: comparing.md
      - Benchmark your defense: benchmark.md
      - Predict links or several labels: tasks.md
      - Classify graphs: graph-classification.md
      - Use typed graphs: typed-graphs.md
      - Train on large graphs: scale.md
      - Use a GPU: devices.md
      - Run on a cluster: clusters.md
      - Log to W&B: wandb.md
      - Extend lit-guard: contributing.md
  - Methods:
      - GNNGuard: guard.md
      - AutoGuard: autoguard.md
      - AnchorGuard: anchorguard.md
      - RepairGuard: repairguard.md
      - Poisoning attacks: attacks.md
      - Adaptive attacks: adaptive.md
      - Other threats: threats.md
  - Reference:
      - API: api.md
      - Datasets: datasets.md
      - File formats: formats.md
      - Results: results.md
