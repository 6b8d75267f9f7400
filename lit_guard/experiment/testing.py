"""Tests a trained model on the graph that its datamodule serves, and under evasion on each target's."""

from collections.abc import Mapping
from dataclasses import dataclass

from lightning import Trainer
from torch import Tensor, nn

from lit_guard._utils.console import progress
from lit_guard.callbacks import CoefficientLogger
from lit_guard.callbacks.coefficients import histograms_of, numbers_of
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.data.graph import Batch, Graph
from lit_guard.data.scenario import Scenario
from lit_guard.errors import LitGuardError
from lit_guard.experiment.aggregation import Record
from lit_guard.experiment.certificates import certified_scores
from lit_guard.experiment.diagnosis import diagnose
from lit_guard.experiment.plan import Job
from lit_guard.tasks import Task
from lit_guard.tasks.metrics import has_rare_classes
from lit_guard.tasks.restoring import fingerprint_of


def radii_and_warnings(
    module: Task, model: nn.Module, defended: Graph, scenario: Scenario
) -> tuple[Tensor | None, list[str]]:
    """Return the defense's certified radii, unless they do not cover the attack or the classes; and its warnings."""
    defense, limit = module.defense, None
    radii, warnings = defense.radii(model, defended), defense.warnings(model, defended)
    if scenario.flips.beyond_edges:
        limit = "cover edge flips only, and this attack forges features, nodes or labels"
    elif getattr(module, "decision", None) is not None:
        limit = "cover its own likeliest class, which a calibration or a threshold may change"
    if radii is None or limit is None:
        return radii, warnings
    return None, [*warnings, f"{type(defense).__name__}'s certificates {limit}. None is given."]


@dataclass
class Tester:
    """Tests a module that is trained and validated."""

    trainer: Trainer
    module: Task
    data: GraphDataModule
    coefficients: CoefficientLogger

    def test(self, job: Job, training: Record) -> Record:
        """Return what testing adds to the record of a job's `training`."""
        data = self.data
        data.aim_at(self.module)
        record = self._test_scenario(job.task, training)
        if not data.evades:
            return record
        if job.target is None and (targets := data.targets(job.task)):
            record["evasions"] = []
            for target in progress(targets, what="Targets", unit="target"):
                data.choose(job.task, target)
                record["evasions"].append(self._test_scenario(job.task, training) | {"target": target})
            data.choose(job.task)
        elif data.scenario.graph is not data.scenario.clean:
            record["metrics"] |= self._clean_scores(data.scenario.clean)
        return record

    def _test_scenario(self, task: str, training: Record) -> Record:
        module, data = self.module, self.data
        scenario, tested = data.scenario, data.tested_graph
        graph, flips = scenario.graph, scenario.flips
        self.trainer.test(module, datamodule=data, verbose=False)
        (probabilities,) = self.trainer.predict(module, datamodule=data) or [None]
        if not isinstance(probabilities, Tensor):
            raise LitGuardError(
                "trainer.limit_predict_batches is 0, but a run is scored by its predictions. Remove it."
            )
        model = module.model_for(tested, unseen=tested is not data.known_graph)
        radii, warnings = radii_and_warnings(module, model, module.prepare(tested), scenario)
        predicted, mask, latest = module.decide(probabilities), graph.test_mask, self.coefficients.latest
        scores = module.scores | module.baseline_scores(graph) | numbers_of(latest)
        if radii is not None:
            scores |= certified_scores(radii.cpu()[mask], (predicted == graph.y)[mask], graph.num_edges)
        findings = module.defense.findings(module.evaluated_model, module.prepare(tested))
        scores |= {**findings.metrics, **self._member_scores(findings.members, graph)}
        targets = list(flips.targets) or data.targets(task)
        record = {
            # A white-box attack's graph is another in each run, and must not keep runs from being pooled.
            "graph": fingerprint_of(scenario.clean if data.aims_at_model else graph),
            "metrics": scores,
            "findings": list(findings.sentences),
            "histograms": histograms_of(latest),
            "flips": flips.pairs.size(1),
            "attack_notes": flips.notes,
            "attacked": bool(flips.targets),
            "margins": {str(node): _margin(probabilities[node], int(graph.y[node])) for node in targets},
        }
        if flips.beyond_edges:
            record |= {"changed_features": scenario.changed_cells.size(1), "injected_nodes": flips.injected}
        return record | {
            "warnings": [
                *module.warnings,
                *warnings,
                *diagnose(module, graph, probabilities, training | record),
            ]
        }

    def _member_scores(self, members: Mapping[str, Tensor], graph: Graph) -> dict[str, float]:
        """Return the test scores of an ensemble's members, each by its own outputs alone."""
        if not members or not (batch := Batch(graph, *graph.examples("test"))).labels.numel():
            return {}
        module, wanted = self.module, [self.module.headline]
        if has_rare_classes(graph):
            wanted.append("roc_auc" if graph.num_classes == 2 else "macro_f1")
        return {
            f"members/{name}/test_{metric}": value
            for name, outputs in members.items()
            for metric, value in module.member_scores(outputs.cpu(), batch, wanted).items()
            if metric in wanted
        }

    def _clean_scores(self, clean: Graph) -> dict[str, float]:
        if not (examples := clean.examples("test"))[0].numel():
            return {}
        unseen = self.data.training_scenario.graph is not clean
        graph = clean.as_known() if unseen else self.data.known_graph
        self.module.model_for(graph, unseen)
        # The Trainer has put the module back on the CPU.
        self.module.to(self.trainer.strategy.root_device).eval()
        with self.trainer.precision_plugin.forward_context():
            scores = self.module.headline_score(Batch(graph, *examples, unseen))
        self.module.cpu()
        return {f"test/clean_{name}": value for name, value in scores.items()}


def _margin(probabilities: Tensor, label: int) -> float:
    """Return the probability of the true class less that of the likeliest other: positive if the node is right."""
    others = probabilities.clone()
    others[label] = 0
    return float(probabilities[label] - others.max())
