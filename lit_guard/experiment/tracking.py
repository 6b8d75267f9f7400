"""The experiment's one W&B run."""

import netrc
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlparse

from lit_guard.console import say
from lit_guard.errors import LitGuardError


@dataclass
class WandbOptions:
    """Weights & Biases.

    Args:
        mode: By default $WANDB_MODE, else online if you are logged in, else offline.
        project: By default $WANDB_PROJECT, else lit-guard.
        entity: The team or user.
        group: By default the dataset and the attack, so that the defenses against it stand together.
        name: The run's name. By default it says what was trained.
        tags: Tags besides the dataset, backbone, defense and attack.
    """

    mode: Literal["online", "offline", "disabled"] | None = None
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    name: str | None = None
    tags: list[str] = field(default_factory=list)


def _logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    server = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai"))
    for path in [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]:
        try:
            hosts = netrc.netrc(Path(path).expanduser()).hosts
        except (OSError, netrc.NetrcParseError):
            continue
        if server.netloc in hosts or server.hostname in hosts:
            return True
    return False


def start_run(options: WandbOptions, folder: Path, **details: Any) -> Any:
    """A W&B run that never prompts, or None if W&B is off or absent. `details` go to `wandb.init`."""
    mode = options.mode or os.environ.get("WANDB_MODE")
    if mode == "disabled":
        return None
    try:
        import wandb
    except ImportError:
        say("W&B is not installed, so the metrics go to the run's folder only.")
        return None
    if mode in (None, "online") and not _logged_in():
        if mode == "online":
            raise LitGuardError(
                "wandb.mode is online, but there is no login. Run `wandb login`, or use offline."
            )
        mode = "offline"
    chosen = {"name": options.name, "group": options.group or os.environ.get("WANDB_RUN_GROUP")}
    details |= {key: value for key, value in chosen.items() if value}
    details["tags"] = [tag[:64] for tag in dict.fromkeys([*details.get("tags", []), *options.tags]) if tag]
    details |= {
        "project": options.project or os.environ.get("WANDB_PROJECT", "lit-guard"),
        "entity": options.entity,
    }

    def start(mode: Any) -> Any:
        # Listing every installed package takes as long as a small graph's training; the result has the versions.
        settings = wandb.Settings(silent=True, console="off", init_timeout=30, x_save_requirements=False)
        return wandb.init(mode=mode, dir=folder, settings=settings, reinit="create_new", **details)

    try:
        return start(mode)
    except wandb.errors.CommError as error:
        say(f"W&B cannot be reached ({str(error).splitlines()[0]}), so this run logs offline.")
        return start("offline")
    except wandb.errors.UsageError as error:
        raise LitGuardError(f"wandb: {str(error).splitlines()[0]}") from None


def finish_run(run: Any, failed: bool = False) -> None:
    """Close a run, and say where it went."""
    where = (
        f"offline. To upload it: wandb login && wandb sync {Path(run.dir).parent}" if run.offline else run.url
    )
    run.finish(exit_code=int(failed))
    say(f"W&B: {where}")
