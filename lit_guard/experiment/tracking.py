"""The experiment's one W&B run."""

import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from netrc import NetrcParseError, netrc
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit

from lit_guard._utils.console import say
from lit_guard.errors import LitGuardError
from lit_guard.experiment.settings import is_incidental
from lit_guard.experiment.wandb_ledger import Ledger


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


class TrackedRun:
    """A W&B run that passes over the rows that it got before it was resumed."""

    def __init__(self, run: Any, ledger: Ledger, cleanup: ExitStack) -> None:
        self.run, self.summary, self.cleanup, self._ledger = run, run.summary, cleanup, ledger

    def log(self, row: dict[str, Any]) -> None:
        if self._ledger.record_if_new(row):
            self.run.log(row)


def start_run(options: WandbOptions, folder: Path, **details: Any) -> TrackedRun | None:
    """Start or resume the folder's W&B run. Return None if W&B is off or absent. It never prompts.

    `details` go to `wandb.init`. End the run with `finish_run`, whatever happens.
    """
    if (options.mode or os.environ.get("WANDB_MODE")) == "disabled":
        return None
    try:
        import wandb
    except ImportError:
        say("W&B is not installed, so the metrics go to the run's folder only.")
        return None
    try:
        try:
            return _start(options, folder, details)
        except wandb.errors.CommError as error:
            say(f"W&B did not take this run ({_cause(error)}), so it logs offline.")
            return _start(options, folder, details, "offline")
    except (ImportError, AttributeError) as error:
        say(f"W&B {wandb.__version__} did not start ({_cause(error)}). The metrics go to the folder only.")
        return None
    except wandb.errors.Error as error:
        raise LitGuardError(f"wandb: {_cause(error)}. Correct that, or use --wandb.mode=disabled.") from None


def finish_run(tracked: TrackedRun, failed: bool = False) -> None:
    """Close a run, and say where it went."""
    with tracked.cleanup:
        run = tracked.run
        upload = f"wandb login && wandb sync {shlex.quote(str(Path(run.dir).parent))}"
        where = f"offline. To upload it: {upload}" if run.offline else run.url
        run.finish(exit_code=int(failed))
    say(f"W&B: {where}")


def _start(
    options: WandbOptions, folder: Path, details: dict[str, Any], mode: Any = None
) -> TrackedRun | None:
    import wandb

    with ExitStack() as cleanup:
        session, ours = cleanup.enter_context(_open_session())
        mode = mode or _choose_mode(options, session)
        if mode == "disabled":
            return None
        if ours:
            session.mode = mode  # wandb's own telemetry follows the session's mode, not the run's
        cleanup.enter_context(_avoid_active_run_id(session))
        tags = dict.fromkeys([*details.get("tags", []), *options.tags, *(session.run_tags or ())])
        details = details | {
            "project": options.project or session.project or "lit-guard",
            "entity": options.entity or session.entity,
            "group": options.group or session.run_group or details.get("group"),
            "name": options.name or session.run_name or details.get("name"),
            "tags": [tag[:64] for tag in tags if tag],
        }
        # Another experiment in the same folder, or another place to send this one, is another run.
        config = {key: value for key, value in details.get("config", {}).items() if not is_incidental(key)}
        ledger = Ledger(folder / "wandb", [config, details["project"], details["entity"], session.run_id])
        if ledger.run_id:
            details |= {"id": ledger.run_id, "resume": "allow"}
        # Listing every installed package takes as long as a small graph's training; the result has the versions.
        settings = wandb.Settings(silent=True, console="off", x_save_requirements=False)
        if "init_timeout" not in session.model_fields_set:
            settings.init_timeout = 30
        run = wandb.init(mode=mode, dir=folder, settings=settings, reinit="create_new", **details)
        cleanup.callback(run.finish, exit_code=1)  # does nothing once the run has finished
        ledger.begin(run.id, Path(run.dir).parent, None if run.offline else run.starting_step)
        cleanup.callback(ledger.close)
        return TrackedRun(run, ledger, cleanup.pop_all())


def _choose_mode(options: WandbOptions, session: Any) -> str:
    """Return the mode that was asked for, here or of wandb. Otherwise online, if wandb finds a login."""
    from wandb.errors import AuthenticationError

    mode = options.mode or session.mode
    if mode in ("disabled", "offline", "dryrun"):
        return mode
    asked = options.mode or os.environ.get("WANDB_MODE")
    try:
        if _is_logged_in(session):
            return mode
        fault = f"there is no login to {session.base_url}"
    except AuthenticationError as error:
        fault = f"the login is not valid ({_cause(error)})"
        if not asked:
            say(f"W&B: {fault}, so this run logs offline.")
    if asked:
        raise LitGuardError(f"wandb.mode is {mode}, but {fault}. Run `wandb login`, or use offline.")
    return "offline"


def _is_logged_in(session: Any) -> bool:
    """Look for a login without wandb.login(), which would write files and gives up during a user's own run."""
    try:
        from wandb.sdk.lib.wbauth import authenticate_session

        return bool(
            authenticate_session(
                host=session.base_url, source="lit-guard", prompt=False, update_session=False
            )
        )
    except (ImportError, TypeError):  # a private module, which any release may change
        with suppress(OSError, NetrcParseError):
            if netrc(os.environ.get("NETRC")).authenticators(urlsplit(session.base_url).netloc):
                return True
        return bool(session.api_key or session.identity_token_file)


def _session_settings() -> Any:
    import wandb

    try:
        from wandb.sdk.wandb_setup import singleton
    except ImportError:  # a private module. The public call starts W&B's service before the mode is known.
        return wandb.setup().settings
    return singleton().settings


def _has_session() -> bool:
    try:
        from wandb.sdk.wandb_setup import _singleton
    except ImportError:  # a private name. A session's service leaves this variable.
        return "WANDB_SERVICE" in os.environ
    return _singleton is not None


@contextmanager
def _open_session() -> Iterator[tuple[Any, bool]]:
    """Yield wandb's settings for this process, and whether we began its session, in which case we end it too.

    A session reads the environment once, sets $WANDB_SERVICE, and hooks the interpreter's exit.
    """
    import wandb

    ours, hooks = not _has_session(), (sys.exit, sys.excepthook)
    # Only this variable keeps wandb from announcing where it found its settings and the login.
    silenced = ours and "WANDB_SILENT" not in os.environ
    if silenced:
        os.environ["WANDB_SILENT"] = "true"
    try:
        try:
            settings = _session_settings()
        except ValueError as error:
            cause = " ".join(str(error).split("[type=")[0].split())
            raise LitGuardError(f"wandb: {cause}. Check the WANDB_ variables.") from None
        yield settings, ours
    finally:
        if silenced:
            os.environ.pop("WANDB_SILENT", None)
        if ours and wandb.run is None:
            wandb.teardown()
            sys.exit, sys.excepthook = hooks


@contextmanager
def _avoid_active_run_id(session: Any) -> Iterator[None]:
    """The id from an agent or $WANDB_RUN_ID is ours only if the user's own run has not taken it."""
    import wandb

    before = session.run_id, session.sweep_id
    if wandb.run is not None and wandb.run.id == session.run_id:
        session.run_id = session.sweep_id = None
    try:
        yield
    finally:
        session.run_id, session.sweep_id = before


def _cause(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
