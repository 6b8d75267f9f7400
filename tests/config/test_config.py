"""Configs and options: what is accepted, and how the rest is refused."""

import pytest
import yaml
from jsonargparse import ArgumentParser

from lit_guard.cli import main
from lit_guard.config.resolving import build
from lit_guard.config.yaml_files import shipped_folder
from tests.quick import QUICK, resolved

CONFIG = "# Größe\nruns: 2\nmodel:\n  backbone: GAT\n  lr: 1e-3\ndata: Synthetic\n"


@pytest.mark.parametrize("path", sorted(shipped_folder().glob("*.yaml")), ids=lambda path: path.name)
def test_each_shipped_config_builds_from_any_folder(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written = yaml.safe_load(path.read_text(encoding="utf-8"))
    own_graph = ["--data.path=."] if written["data"]["class_path"] == "GraphFiles" else []
    config = resolved("--config", path.name, *own_graph)
    assert type(build(config).data).__name__ == written["data"]["class_path"]


def test_what_is_left_out_is_the_papers_protocol():
    config = resolved()
    model = config["model"]
    assert (config["runs"], config["patience"], config["trainer"]["max_epochs"]) == (5, 10, 200)
    assert (model["defense"]["class_path"], model["hidden_channels"], model["lr"]) == ("GNNGuard", 16, 0.01)


def test_the_printed_config_reads_back_the_same(tmp_path, capsys):
    options = ["--config=gin_mettack.yaml", "--model.defense.floor=0.2", "--trainer.callbacks+=Timer"]
    with pytest.raises(SystemExit) as stop:
        main(["train", *options, "--print_config"])
    assert not stop.value.code
    (tmp_path / "printed.yaml").write_text(capsys.readouterr().out, encoding="utf-8")
    assert resolved(f"--config={tmp_path}/printed.yaml") == resolved(*options)


@pytest.mark.parametrize("stored", [False, True])
def test_a_printed_or_stored_config_holds_nothing_against_another_defense(stored, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["train", "--config=cora_adaptive_prbcd.yaml", "--print_config"])
    text = (
        yaml.safe_dump(resolved("--config=cora_adaptive_prbcd.yaml")) if stored else capsys.readouterr().out
    )
    (tmp_path / "printed.yaml").write_text(text, encoding="utf-8")
    again = resolved(f"--config={tmp_path}/printed.yaml", "--model.defense=Jaccard")
    assert again == resolved("--config=cora_adaptive_prbcd.yaml", "--model.defense=Jaccard")
    assert again["data"]["init_args"]["attack"]["init_args"]["defense"]["class_path"] == "Jaccard"


@pytest.mark.parametrize("aim", ["null", "SVD", "GNNGuard"])
def test_a_resolved_config_resolves_to_itself(aim):
    config = resolved("--config=cora_adaptive_prbcd.yaml", f"--data.attack.defense={aim}")
    assert build(config).config == config


def test_each_section_of_an_experiment_is_parsed_once(train, monkeypatch):
    parsers, parse = [], ArgumentParser.parse_args
    monkeypatch.setattr(
        ArgumentParser, "parse_args", lambda self, *rest: parsers.append(self) or parse(self, *rest)
    )
    train()
    assert len(parsers) == len(set(parsers)) > 0


def test_a_new_class_keeps_the_arguments_that_it_takes():
    data = resolved(
        "--config=gin_mettack.yaml", "--data.attack.rate=0.1", "--data.attack=DICE", "--data=Synthetic"
    )["data"]
    attack = data["init_args"]["attack"]
    assert (attack["class_path"], attack["init_args"]["rate"]) == ("DICE", 0.1)


def test_ids_that_look_like_numbers_stay_text():
    config = resolved("--data.attack=NettackDirect", "--data.attack.targets=[007, 1:30, 2020-01-01]")
    assert build(config).data.attack.targets == ["007", "1:30", "2020-01-01"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "my.yaml").write_bytes(CONFIG.replace("\n", newline).encode(encoding))
    config = resolved(f"--config={tmp_path}/my.yaml")
    assert (config["runs"], config["model"]["backbone"], config["model"]["lr"]) == (2, "GAT", 0.001)


def refusal(capsys, tmp_path, *options):
    assert main(["train", *QUICK, f"--out={tmp_path}/out", *options]) == 2
    message = capsys.readouterr().err.splitlines()[-1]
    assert message.startswith("error: ")
    assert len(message) < 400
    return message


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--model.bakbone=GAT", "Did you mean backbone?"),
        ("--backbone=GAT", "Did you mean model.backbone?"),
        ("--model.backbone=gin", "Did you mean GIN?"),
        ("--model.backbone=nowhere.Net", "cannot import nowhere"),
        ("--model.backbone=os.system", "no subclass of Module"),
        ("--model.backbone_args.jkk=max", "Did you mean jk?"),
        ("--model.defense=GNNGaurd", "Did you mean GNNGuard?"),
        ("--model.defense.flor=0", "Did you mean floor?"),
        ("--model.defense.similarity=cosin", "Did you mean cosine?"),
        ("--model.defense.floor=2", "model.defense.floor is 2.0, but must be between 0 and 1."),
        ("--model.defense.floor=low", "model.defense.floor is low, but must be a number."),
        ("--model.dropout=.nan", "model.dropout is nan"),
        ("--data=Cara", "Did you mean Cora?"),
        ("--data.path=graph", "--data=GraphFiles"),
        ("--data=GraphFiles", "data.path is missing"),
        ("--data=tests.users_code.NaNFeatures", "feature 3 of node 7 is nan"),
        (
            "--data.attack={class_path: PublishedMettack, rate: 0.2}",
            "Synthetic has no PublishedMettack graphs",
        ),
        ("--trainer.max_epoch=3", "Did you mean max_epochs?"),
        ("--trainer.devices=0", "trainer.devices is 0"),
        ("--trainer.accelerator=abacus", "abacus"),
        ("--wandb.mode=of", "offline"),
        ("--runs=0", "runs is 0"),
        ("--runs=many", "must be a whole number"),
        ("--config=gin_metack.yaml", "Did you mean gin_mettack.yaml?"),
        ("--out=/dev/null/run", "Not a directory"),
    ],
)
def test_a_bad_option_gets_one_clear_line(capsys, tmp_path, option, message):
    assert message in refusal(capsys, tmp_path, option)


BOMB = "a: &a [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 9)}]\n" for old, new in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no `key: value` lines"),
        (b"model:\n\tbackbone: GAT\n", "spaces, not tabs"),
        (b"runs: 1\nruns: 2\n", "line 2: the key runs stands twice"),
        (b"model: GAT\n", "model.backbone"),
        (b"trainer: GAT\n", "must hold keys"),
        (b"format: 2\n", "Upgrade"),
        (b"runs: !!python/object/apply:os.getpid []\n", "line 1"),
        (b"\x00\x01\x02", "Save it as UTF-8"),
        (b"a: " + b"[" * 5000, "20 levels"),
        (b"a: &a [*a]\n", "20 levels"),
        (BOMB.encode(), "100,000 values"),
        (b"#" * 2**21, "1 MB"),
    ],
    ids=range(12),
)
def test_a_bad_config_file_gets_one_clear_line(capsys, tmp_path, content, message):
    (tmp_path / "bad.yaml").write_bytes(content)
    assert message in refusal(capsys, tmp_path, f"--config={tmp_path}/bad.yaml")
