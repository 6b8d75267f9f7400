"""A stand-in for W&B's server on loopback. It answers what the real client asks, and keeps what it is sent."""

import base64
import gzip
import json
import os
import re
import sys
import threading
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch

import wandb

KEY = "0123456789" * 4
TEAM = "the-team"


@contextmanager
def isolated(home):
    """A server, and a user with no login whose every W&B address and folder is the test's own."""
    wandb.teardown()
    hooks = sys.exit, sys.excepthook
    with Server() as server:
        kept = {k: v for k, v in os.environ.items() if "WANDB" not in k and not k.lower().endswith("_proxy")}
        folders = {f"WANDB_{name}_DIR": str(home / name) for name in ("CONFIG", "CACHE", "DATA", "ARTIFACT")}
        addresses = (
            "WANDB_BASE_URL",
            "WANDB__STATS_COREWEAVE_METADATA_BASE_URL",
            "HTTP_PROXY",
            "HTTPS_PROXY",
        )
        variables = {"HOME": str(home), "NETRC": str(home / "netrc"), "NO_PROXY": "127.0.0.1"}
        variables |= {"WANDB_ERROR_REPORTING": "false", "WANDB__DISABLE_STATS": "true"}
        with patch.dict(os.environ, kept | folders | variables | dict.fromkeys(addresses, server.url), True):
            try:
                yield server
            finally:
                wandb.teardown()
                sys.exit, sys.excepthook = hooks
                server.shutdown()
    assert not server.strays


@dataclass
class StoredRun:
    fields: dict = field(default_factory=dict)
    lines: dict = field(default_factory=lambda: defaultdict(list))
    exit_code: int | None = None

    @property
    def history(self):
        return [json.loads(line) for line in self.lines["wandb-history.jsonl"]]

    @property
    def summary(self):
        return json.loads((self.lines["wandb-summary.json"] or ["{}"])[-1])

    @property
    def config(self):
        return {key: entry["value"] for key, entry in json.loads(self.fields["config"]).items()}


class Server(ThreadingHTTPServer):
    """It is also the proxy for every other host: a request for one is refused, and noted in `strays`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs = defaultdict(StoredRun)
        self.files, self.strays, self.committed = {}, [], []
        self.key, self.sweep, self.agent_commands = KEY, None, []
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def handle_error(self, request, client_address):
        """The client drops its idle connections when it ends."""

    def answer(self, operation, given):
        project = {"id": "p", "name": given.get("project"), "entity": {"id": "e", "name": TEAM}}
        upload = {"uploadUrl": f"{self.url}/files/artifact", "uploadHeaders": []}
        match operation:
            case "Viewer" | "GetViewer":
                return {"viewer": {"id": "u", "entity": TEAM, "username": "user", "teams": {"edges": []}}}
            case "UpsertBucket":
                run = self.runs[given.get("name") or given["id"]]
                run.fields |= {key: value for key, value in given.items() if value is not None}
                name, project["name"] = run.fields["name"], run.fields["project"]
                bucket = {"id": name, "name": name, "project": project, "sweepName": run.fields.get("sweep")}
                return {"upsertBucket": {"bucket": bucket | {"displayName": run.fields.get("displayName")}}}
            case "RunResumeStatus":
                return {"model": project | {"bucket": self._status(given["name"])}}
            case "CreateRunFiles":
                files = [{"name": name, "uploadUrl": f"{self.url}/files/{name}"} for name in given["files"]]
                return {"createRunFiles": {"runID": given["run"], "uploadHeaders": [], "files": files}}
            case "ArtifactType":
                return {"project": None}
            case "CreateArtifact":
                artifact = {"id": given["input"]["artifactCollectionName"], "state": "PENDING"}
                return {"createArtifact": {"artifact": artifact | {"artifactSequence": {}}}}
            case "CreateArtifactManifest" | "UpdateArtifactManifest":
                name = operation[0].lower() + operation[1:]
                return {name: {"artifactManifest": {"id": "m", "file": {"id": "f", **upload}}}}
            case "CreateArtifactFiles":
                files = given["input"]["artifactFiles"]
                edges = [{"node": upload | {"artifact": {"id": its["artifactID"]}}} for its in files]
                return {"createArtifactFiles": {"files": {"edges": edges}}}
            case "CommitArtifact":
                self.committed.append(given["artifactID"])
                return {"commitArtifact": {"artifact": {"id": given["artifactID"], "digest": ""}}}
            case "SweepWithRuns":
                return {"project": {"sweep": {"config": self.sweep, "runs": {"edges": []}}}}
            case "CreateAgent":
                return {"createAgent": {"agent": {"id": "agent"}}}
            case "Heartbeat":
                commands, self.agent_commands = self.agent_commands, []
                return {"agentHeartbeat": {"agent": {"id": "agent"}, "commands": json.dumps(commands)}}
        return {}

    def _status(self, name):
        if name not in self.runs:
            return None
        run = self.runs[name]
        history = run.lines["wandb-history.jsonl"]
        return {
            **{"id": name, "name": name, "config": run.fields["config"], "wandbConfig": '{"t": {}}'},
            **{"historyLineCount": len(history), "historyTail": json.dumps(history[-1:])},
            **{"logLineCount": 0, "eventsLineCount": 0, "eventsTail": "[]"},
            "summaryMetrics": json.dumps(run.summary),
        }

    def stream(self, name, sent):
        run = self.runs[name]
        for file, part in sent.get("files", {}).items():
            run.lines[file][part["offset"] : part["offset"] + len(part["content"])] = part["content"]
        run.exit_code = sent.get("exitcode", run.exit_code)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
        if not self.path.startswith("/"):
            server.strays.append(self.path)
            return self._reply({}, 403)
        if self.command == "PUT":
            server.files[self.path.removeprefix("/files/")] = body
            return self._reply({})
        if (
            self.headers.get("Authorization")
            != f"Basic {base64.b64encode(f'api:{server.key}'.encode()).decode()}"
        ):
            return self._reply({"errors": [{"message": "user is not logged in"}]}, 401)
        if self.path.endswith("/file_stream"):
            server.stream(self.path.split("/")[-2], json.loads(body))
            return self._reply({})
        if self.path != "/graphql":
            return self._reply({}, 404)
        asked = json.loads(body)
        operation = re.search(r"(?:query|mutation)\s+(\w+)", asked["query"])[1]
        return self._reply({"data": server.answer(operation, asked.get("variables") or {})})

    do_GET = do_PUT = do_CONNECT = do_POST

    def _reply(self, content, status=200):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
