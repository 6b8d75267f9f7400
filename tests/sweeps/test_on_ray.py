"""What a sweep asks of Ray where there are GPUs. No cluster is started."""

from types import SimpleNamespace

import pytest

from lit_guard.sweeps import on_ray
from lit_guard.sweeps.cells import Cell

ray = pytest.importorskip("ray")


@pytest.mark.parametrize(
    ("gpus", "accelerator", "asked"), [(2, "auto", (1, 1)), (2, "cpu", (0, 0)), (0, "auto", (0, 0))]
)
def test_a_process_that_had_a_gpu_is_not_used_again(gpus, accelerator, asked, tmp_path, monkeypatch):
    def submit(task):
        raise InterruptedError(task._num_gpus, task._max_calls)

    def remote(**options):
        return lambda function: SimpleNamespace(remote=lambda *_: submit(ray.remote(**options)(function)))

    cluster = SimpleNamespace(remote=remote, cluster_resources=lambda: {"GPU": gpus}, shutdown=lambda: None)
    monkeypatch.setattr(on_ray, "_connect", lambda address: (cluster, True))
    with pytest.raises(InterruptedError) as submitted:
        next(on_ray.run_on_ray(print, [Cell({"trainer": {"accelerator": accelerator}})], tmp_path, "", None))
    assert submitted.value.args == asked
