"""One function for each command. They change no argument and no global state.

Each imports what it needs when it is called: `report` loads no torch, and a graph in memory is audited, repaired
and poisoned without Lightning.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lit_guard._utils.console import say
from lit_guard._utils.folders import fresh_folder, require_free
from lit_guard.errors import LitGuardError

if TYPE_CHECKING:
    from pandas import DataFrame
    from torch_geometric.data import Data

    from lit_guard.attacks import Attack
    from lit_guard.auditing.audit import Audit
    from lit_guard.benchmarking.benchmark import Benchmark
    from lit_guard.evaluation.result import Evaluation
    from lit_guard.experiment.result import Result
    from lit_guard.explaining.case_study import CaseStudy
    from lit_guard.reports.report import Report
    from lit_guard.sweeps.sweep import Sweep

PathLike = str | os.PathLike[str]
#: A shipped config's name, a YAML file or a dict; or a list of those, each laid over the ones before.
Config = PathLike | dict[str, Any] | Sequence[PathLike | dict[str, Any]] | None


def train(config: Config = None, data: Any = None, *, save: bool = False, **options: Any) -> Result:
    """Train and test a model, once for each seed.

    Args:
        config: A shipped config's name, a YAML file or a dict; or a list of them, applied in order.
        data: The graph: a PyG `Data`, a NetworkX graph, a pair of DataFrames `(nodes, edges)`, a path, a dataset's
            name or a datamodule.
        save: With no `out`, write to a new folder in runs/. Otherwise nothing is written and W&B is off, unless
            `wandb.mode` or several devices need a folder.
        **options: Keys of the config, which override it: `runs=3`, `out="runs/a"`, `model={"lr": 0.1}`. A key of
            `model`, `trainer` or `data` may stand alone: `backbone="GIN"`, `max_epochs=50`, `attack=DICE()`.
            A backbone, defense or attack may be a name, a class or an object. A built model is copied for each run.

    Example:
        >>> import lit_guard
        >>> lit_guard.train("demo.yaml", attack="DICE", backbone="GIN", runs=2, max_epochs=10)
    """
    from lit_guard.config.layers import merge_arguments
    from lit_guard.config.resolving import build
    from lit_guard.experiment.runner import run_experiment

    with _isolated():
        return run_experiment(build(merge_arguments(config, data, options)), save)


def predict(
    checkpoint: PathLike | Result,
    data: Any = None,
    *,
    probabilities: bool = False,
    config: Config = None,
    pairs: Any = None,
    top: int | None = None,
    ids: Any = None,
    **options: Any,
) -> DataFrame:
    """Each node's `id`, `class` and `confidence`, and its `radius` if the defense is certified.

    With several labels a node, its `labels` and each one's probability. For links, a pair's `source`, `target` and
    `probability`, with its `rank` among the node's new links or, for given pairs, whether it is `linked` already.

    It warns of each column whose values have moved far from training. A defense that reads labels gets all that your
    graph has, unless the graph brings the very split of training.

    Ids and classes are integers if all of them are whole numbers, and otherwise text.

    Args:
        checkpoint: A .ckpt file of `train` or of your own Trainer, or a result of `train`, whose first run is used.
        data: The graph, as for `train`; by default the one trained on. Another needs no labels, and is not poisoned.
        probabilities: Add a column `probability_NAME` for each class.
        config: Configs to lay over the checkpoint's own.
        pairs: For links, the pairs of ids to score: a table's file, a DataFrame, a list, or an array like `edge_index`.
        top: For links and no `pairs`, how many new links to list for each node; by default 10.
        ids: The only nodes to classify: a list, or a `Path` with an id a line. A few cost only their neighbourhood.
        **options: As for `train`. `out` names a file to write: CSV, or by its ending .tsv, .xlsx, .parquet or .jsonl.

    Example:
        >>> import lit_guard
        >>> result = lit_guard.train(data="Synthetic", nodes=200, runs=1, max_epochs=10)
        >>> lit_guard.predict(result, probabilities=True).head()
    """
    from lit_guard._utils.table_files import require_table_format, write_table
    from lit_guard.config.resolving import build
    from lit_guard.config.stored import config_to_predict
    from lit_guard.data.kinds import GRAPHS, LINKS
    from lit_guard.experiment.prediction import classify
    from lit_guard.experiment.result import Result
    from lit_guard.tasks.checkpoints import read_checkpoint
    from lit_guard.tasks.tables import Query

    source, objects = (
        (checkpoint.checkpoint, checkpoint.objects) if isinstance(checkpoint, Result) else (checkpoint, {})
    )
    name = "The result" if isinstance(source, dict) else source
    with _isolated():
        stored = source if isinstance(source, dict) else read_checkpoint(Path(source).expanduser())
        chosen, same_graph = config_to_predict(name, stored, objects, data, config, options)
        experiment = build(chosen)
        if out := _path(experiment.config["out"]):
            require_free(out.parent, [out.name])
            require_table_format(out)
        table = classify(experiment, stored, name, same_graph, Query(probabilities, pairs, top, ids))
    if out:
        write_table(out, table)
        noun = {LINKS: "pairs", GRAPHS: "graphs"}.get(experiment.data.loaded_kind, "nodes")
        say(f"Predictions for {len(table):,} {noun}: {out}")
    return table


def evaluate(
    model: Any,
    data: Any = None,
    rate: float | Sequence[float] = 0.2,
    *,
    target_class: str | int | None = None,
    max_degree_share: float | None = None,
    knows_labels: bool = True,
    attacks: Any = None,
    queries: int | None = None,
    seed: int = 0,
    task: str | None = None,
    config: Config = None,
    save: bool = False,
    **options: Any,
) -> Evaluation:
    """Score a trained model on the clean graph, and under the worst of several attacks that flip edges.

    It never trains or changes the model, and never shows it a test label.

    Args:
        model: A trained module, called as `model(x, edge_index)` or `model(data)`; a checkpoint; a result of `train`,
            whose first run is used; or any function from a `Data` to scores. Those are a tensor or an array of
            logits, probabilities, log-probabilities, one-hot rows or classes; for two classes, one column will do.
            On a graph with held-out pairs and no `y`, such as the three parts from `RandomLinkSplit`, it returns the
            nodes' embeddings: its `decode(z, pairs)` scores a pair, or else their dot product.
        data: The labelled graph, as for `train`; for a checkpoint or a result, by default the one trained on.
        rate: The most flips, as a share of the edges. Several rates give a curve, and 0 only scores the model.
        target_class: Have this class missed, with flips only at its test nodes.
        max_degree_share: The most flips at any node, as a share of its degree, rounded down.
        knows_labels: The attacker knows the test labels. If not, it takes the clean predictions for them.
        attacks: More attacks. A name or a class is built for each rate. An object keeps its settings, and counts at
            the lowest rate that covers its flips. One that overspends is refused.
        queries: The graphs that the search tries at each rate. By default 100, or 200 with no gradient; fewer on a
            large graph.
        seed: Decides the attacks' draws. The split goes by `data.seed`.
        task: For a dataset with several tasks; by default the first, or the checkpoint's.
        config: Configs that name the graph.
        save: With no `out`, write to a new folder in runs/.
        **options: The graph's options. `out` names a folder for the page, the plot and the tables.

    Example:
        >>> import lit_guard
        >>> result = lit_guard.train(data="Synthetic", nodes=100, runs=1, max_epochs=10, defense=None)
        >>> lit_guard.evaluate(result, rate=0.1, queries=10).worst["accuracy"]
    """
    from lit_guard.attacks.evasion.base import NodeThreat
    from lit_guard.config.models import choose_subject, parse_attacks
    from lit_guard.evaluation.job import Settings, parse_rates, run_evaluation
    from lit_guard.evaluation.result import OUTPUTS, PAGE

    rates = parse_rates(options.pop("rates", rate))
    with _isolated():
        threat = NodeThreat(knows_labels, target_class, max_degree_share)
        settings = Settings(rates, threat, parse_attacks(attacks), queries, seed)
        subject, out = choose_subject(model, data, task, config, options)
        if out:
            require_free(out, OUTPUTS)
        found = run_evaluation(subject, settings)
    for warning in found.warnings:
        say(f"warning: {warning}")
    if out or save:
        found.write(out := out or fresh_folder("evaluate"))
        say(f"Evaluation: {out / PAGE}")
    return found


def poison(
    data: Any = None,
    attack: Attack | str | None = None,
    *,
    task: str | None = None,
    config: Config = None,
    **options: Any,
) -> Data:
    """The graph after an attack. `flips` [2, F] has the pairs flipped, and `edge_forged` [E] marks the added edges.

    A `Data` comes back as a copy with other edges, and with the masks that the attack went by if it had none.

    Args:
        data: The graph, as for `train`, or a config file that names one.
        attack: The attack, or its name.
        task: For a dataset with several tasks; by default the first.
        config: Configs that name the graph and the attack.
        **options: The graph's options, such as `seed`. `out` names a folder for the files of `lit-guard attack`,
            with the graphs of all tasks and targets.

    Example:
        >>> import lit_guard
        >>> from torch_geometric.datasets import KarateClub
        >>> from lit_guard.attacks import Random
        >>> lit_guard.poison(KarateClub()[0], Random(rate=0.1)).flips
    """
    from lit_guard.config.graphs import choose_graph
    from lit_guard.rewriting.poisoning import poison_graph

    with _isolated():
        options |= {} if attack is None else {"attack": attack}
        return poison_graph(*choose_graph("Poisoning", data, config, options), data, task)


def audit(
    data: Any = None,
    *,
    threshold: float | None = None,
    top: int | None = None,
    share: float | None = None,
    task: str | None = None,
    config: Config = None,
    save: bool = False,
    **options: Any,
) -> Audit:
    """Rank a graph's edges and nodes by suspicion, and list its dense groups. It needs no clean graph and no labels.

    Args:
        data: The graph, as for `train`, or a config file that names one.
        threshold: Flag the edges of a higher suspicion. By default 0.5; but if the evidence cannot tell edges from
            random pairs, none is flagged by default.
        top: Flag this many edges instead.
        share: Flag this share of the edges instead.
        task: For a dataset with several tasks; by default the first.
        config: Configs that name the graph.
        save: With no `out`, write to a new folder in runs/.
        **options: The graph's options. `out` names a folder for the tables and the page.

    Example:
        >>> import lit_guard
        >>> from torch_geometric.datasets import KarateClub
        >>> lit_guard.audit(KarateClub()[0], top=5).flagged
    """
    from lit_guard.auditing.audit import OUTPUTS, PAGE, audit_graph
    from lit_guard.auditing.findings import Flagging
    from lit_guard.config.graphs import choose_graph

    flagging = Flagging(threshold, top, share)
    with _isolated():
        source, section, out = choose_graph("An audit", data, config, options)
        if out:
            require_free(out, OUTPUTS)
        found = audit_graph(source, section, task, flagging)
    for caution in found.cautions:
        say(f"caution: {caution}")
    if out or save:
        found.write(out := out or fresh_folder("audit"))
        say(f"Audit: {out / PAGE}")
    return found


def repair(
    data: Any = None,
    *,
    without: list[str] | None = None,
    task: str | None = None,
    config: Config = None,
    **options: Any,
) -> Data:
    """The graph as RepairGuard repairs it, for any model that takes `edge_weight`.

    `y` and the masks stay as they are. The labels that it guessed are `pseudo_y` [N], at `pseudo_mask` [N].

    Args:
        data: The graph, as for `train`, or a config file that names one.
        without: Parts of RepairGuard to leave out.
        task: For a dataset with several tasks; by default the first.
        config: Configs that name the graph.
        **options: The graph's options.

    Example:
        >>> import lit_guard
        >>> lit_guard.repair("Synthetic", nodes=200, attack="DICE").edge_weight
    """
    from lit_guard.config.graphs import choose_graph
    from lit_guard.rewriting.repairing import repair_graph

    if "out" in options:
        raise LitGuardError("out: repair writes no file. Save the Data that it returns.")
    with _isolated():
        return repair_graph(choose_graph("A repair", data, config, options).source, data, task, without)


def sweep(
    config: Config,
    out: PathLike | None = None,
    *,
    only: Mapping[str, Any] | Sequence[str] = (),
    workers: int | None = 0,
    ray: str | None = None,
    dry_run: bool = False,
    **options: Any,
) -> Sweep:
    """Run a grid of experiments. Call it again to resume: what is done is skipped.

    Args:
        config: A sweep file, a shipped one's name or a dict with a `grid`. Any further configs apply to every cell.
        out: The folder to fill; by default runs/NAME.
        only: Run just the cells with these labels, as in `{"defense": ["SVD", None]}`.
        workers: Cells at a time, each in a process of its own; None for one a GPU, or else one a core. A script
            then needs `if __name__ == "__main__":`. With 0 they run in this process.
        ray: The address of a Ray cluster to run on.
        dry_run: List the cells and run none.
        **options: As for `train`, for every cell.

    Example:
        >>> import lit_guard
        >>> grid = {"grid": {"datasets": ["Synthetic"], "defenses": [None, "GNNGuard"]}}
        >>> lit_guard.sweep(grid, out="runs/two", runs=1, max_epochs=10).report.table
    """
    from lit_guard.sweeps.sweep import plan_sweep, run_sweep

    with _isolated():
        return run_sweep(*plan_sweep(config, out, only, options), workers, ray, dry_run)


def benchmark(defense: Any = ..., *, quick: bool = False, config: Config = None, **options: Any) -> Benchmark:
    """Run a defense through a fixed suite of attacks on Cora, and set its row among ours. Call it again to resume.

    Args:
        defense: A `Defense`, its class or its name; None for no defense.
        quick: One run of each case, and fewer cases.
        config: Configs that set the model.
        **options: Options of the model. `out` names the folder; by default one in runs/, named after the settings.

    Example:
        >>> import lit_guard
        >>> from lit_guard.defenses import Jaccard
        >>> def compare():  # takes minutes, and downloads Cora
        ...     return lit_guard.benchmark(Jaccard(threshold=0.05), quick=True).table
    """
    from lit_guard.benchmarking.running import run_benchmark

    with _isolated():
        return run_benchmark(config, ({} if defense is ... else {"defense": defense}) | options, quick)


def report(
    results: PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    *,
    metric: str | None = None,
    paper: bool = False,
    pack: PathLike | None = None,
    wandb: bool | None = None,
) -> Report:
    """Compare results, with intervals and tests.

    Args:
        results: A folder of results or evaluations at any depth, or a packed file; or a list of those.
        out: A folder to write report.html, .md, .tex and .csv in, and each plot as PDF, PNG and CSV in report-plots/.
        metric: By default target/accuracy where there are targets, and otherwise test/accuracy; if one
            class has three quarters of the test nodes, test/roc_auc or test/macro_f1.
        paper: Set the GNNGuard paper's figures beside these.
        pack: A JSON file to pack the results into, small and portable.
        wandb: Also log the table and the curves to W&B, as its environment variables say. It needs `out`.

    Example:
        >>> import lit_guard
        >>> _ = lit_guard.train(data="Synthetic", nodes=200, runs=2, max_epochs=10, out="runs/one")
        >>> print(lit_guard.report("runs/one").markdown)
    """
    from lit_guard.reports.report import Report
    from lit_guard.reports.sources import write_pack

    paths = [results] if isinstance(results, str | os.PathLike) else results
    if wandb and not out:
        raise LitGuardError("wandb: the run needs a folder. Give out too.")
    made = Report.of([Path(path).expanduser() for path in paths], metric, paper)
    if packed := _path(pack):
        write_pack(packed, made.measurements)
    if folder := _path(out):
        made.write(folder)
        say(f"Report: {folder / 'report.html'}, and beside it report.md, .tex, .csv and the plots")
        if wandb:
            from lit_guard.experiment.tracking import WandbOptions
            from lit_guard.reports.wandb_tables import log_summary

            log_summary(made.entries, WandbOptions(group=made.title), folder)
    return made


def explain(
    config: Config = None,
    data: Any = None,
    *,
    node: str | int | None = None,
    task: str | None = None,
    save: bool = False,
    **options: Any,
) -> CaseStudy:
    """Train three models, and follow one node when clean, attacked and defended.

    Args:
        config: As for `train`. It needs an attack and a defense.
        data: As for `train`.
        node: The node's id. By default, one with few neighbours that the attack hit.
        task: For a dataset with several tasks; by default the first.
        save: With no `out`, write to a new folder in runs/.
        **options: As for `train`. `out` names a folder for explain.png and explain.json.

    Example:
        >>> import lit_guard
        >>> lit_guard.explain(data="Synthetic", nodes=200, attack="DICE", max_epochs=10)
    """
    from lit_guard.config.layers import merge_arguments
    from lit_guard.config.resolving import build
    from lit_guard.explaining.case_study import FINDINGS, PICTURE
    from lit_guard.explaining.study import study

    with _isolated():
        experiment = build(
            merge_arguments(config, data, options | {"devices": 1, "num_nodes": 1, "ckpt_path": None})
        )
        if out := _path(experiment.config["out"]):
            require_free(out, (PICTURE, FINDINGS))
        found = study(experiment, task, None if node is None else str(node))
    if out or save:
        found.write(out := out or fresh_folder("explain"), experiment.config)
        say(f"Picture: {out / PICTURE}")
    return found


def _path(given: PathLike | None) -> Path | None:
    return Path(given).expanduser() if given else None


@contextmanager
def _isolated() -> Iterator[None]:
    from lit_guard._utils.isolation import isolate_state

    with isolate_state():
        yield
