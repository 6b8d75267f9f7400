"""`lit-guard evaluate`: a checkpoint's scores on the clean graph and under the worst of several attacks."""

import lit_guard
from lit_guard.cli.options import MORE_HELP, Flags, number, pop_checkpoint

FLAGS = Flags(f"""usage: lit-guard evaluate CHECKPOINT [--key=value ...]

Attack a trained model in several ways, and give its worst case. Writes evaluation.html and its tables.

Examples:
  lit-guard evaluate runs/mine/checkpoints/seed0.ckpt --rate=0.05,0.1,0.2
  lit-guard evaluate runs/mine/checkpoints/seed0.ckpt --target_class=fraud --max_degree_share=0.5
  lit-guard evaluate runs/mine/checkpoints/seed0.ckpt --data.path=next_month --rate=0

Options:
  --out=DIR                By default a new folder in runs/
  --rate=0.2               The share of the edges to flip. Several give a curve; 0 only scores the model
  --target_class=NAME      Have this class missed, with flips only at its test nodes
  --max_degree_share=0.5   The most flips at any node, as a share of its degree
  --knows_labels=false     The attacker has to guess the test labels
  --attacks=NAME,...       More attacks, by name or class path
  --queries=100            The graphs that the search tries at each rate
  --seed=0                 Decides the attacks' draws, and not the split
  --data.path=PATH         Another labelled graph. By default, the graph that was trained on

{MORE_HELP}""")
FLAGS.add_argument("--rate", "--rates", type=lambda text: list(map(number, _items(text))), default=0.2)
FLAGS.add_argument("--target_class")
FLAGS.add_argument("--max_degree_share", type=number)
FLAGS.add_argument("--knows_labels", type=str.lower, choices=("true", "false"), default="true")
FLAGS.add_argument("--attacks", type=lambda text: _items(text), default=[])
FLAGS.add_argument("--queries", type=int)
FLAGS.add_argument("--seed", type=int, default=0)


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.strip("[]").split(",")]


def run(arguments: list[str]) -> None:
    if not arguments:
        FLAGS.print_help()
        return
    flags, rest = FLAGS.parse_known_args(arguments)
    checkpoint, layers = pop_checkpoint("evaluate", rest)
    options = vars(flags) | {"knows_labels": flags.knows_labels == "true"}
    print(lit_guard.evaluate(checkpoint, config=layers, save=True, **options))
