"""Which W&B run a folder belongs to, and which rows that run has, so that it resumes with each row once."""

import hashlib
import json
from collections import Counter
from pathlib import Path
from typing import Any

from lit_guard._utils.files import read_versioned, write_json, write_text

FORMAT = 1


class Ledger:
    """Each start of a run makes a part: a folder of wandb's. Line n of the rows' file names W&B's step n.

    A resumed experiment offers all its rows again. Those that reached the server are passed over. An offline
    part that was never uploaded is set aside, because the new part will hold its rows, and because a part that
    was cut off makes `wandb sync` stop before the later ones.

    Args:
        folder: The `wandb` folder.
        identity: JSON values. A stored run with other values is left as it is, and not resumed.
    """

    def __init__(self, folder: Path, identity: object) -> None:
        self._folder = folder
        self._state_path, self._rows_path = folder / "lit-guard.json", folder / "lit-guard-rows.txt"
        self._identity = hashlib.sha256(
            json.dumps(identity, sort_keys=True, default=str).encode()
        ).hexdigest()
        self._state: dict[str, Any] = {}
        self._delivered: Counter[str] = Counter()
        if self._state_path.exists():
            state = read_versioned(self._state_path, FORMAT)
            self._state = state if state.get("identity") == self._identity else {}

    @property
    def run_id(self) -> str | None:
        return self._state.get("id")

    def begin(self, run_id: str, part: Path, steps_on_server: int | None) -> None:
        """Record a new part. Offline the server cannot be asked, so what was sent to it counts as there."""
        resumed = run_id == self.run_id and self._rows_path.exists()
        rows = sent = self._rows_path.read_text("utf-8").splitlines() if resumed else []
        if resumed and _awaits_upload(last := self._folder / Path(self._state["part"]).name):
            rows = sent[: self._state["first_step"]]
            (self._folder / "replaced").mkdir(exist_ok=True)
            # Under a new name, since wandb may give the old one to a later part.
            last.rename(self._folder / "replaced" / f"{last.name}-{last.stat().st_mtime_ns}")
        if steps_on_server is not None:
            rows = (sent + [""] * steps_on_server)[:steps_on_server]
        write_text(self._rows_path, "".join(f"{row}\n" for row in rows))
        state = {"id": run_id, "identity": self._identity, "part": part.name, "first_step": len(rows)}
        write_json(self._state_path, {"format": FORMAT, **state})
        self._delivered = Counter(rows)
        # Opening it for each row would cost as much as W&B does.
        self._rows = self._rows_path.open("ab", buffering=0)

    def record_if_new(self, row: dict[str, Any]) -> bool:
        """Return whether to log the row. It is recorded first, so the server never has more than we know."""
        name = json.dumps([row.get(key) for key in ("task", "seed", "epoch")])
        if "seed" in row and self._delivered[name]:
            self._delivered[name] -= 1
            return False
        self._rows.write(f"{name}\n".encode())
        return True

    def close(self) -> None:
        self._rows.close()


def _awaits_upload(part: Path) -> bool:
    """`wandb sync` leaves a mark beside what it has uploaded."""
    return part.name.startswith("offline-") and part.is_dir() and not any(part.glob("*.wandb.synced"))
