"""Runs in the guest, as root, and does what the tests ask over a virtual serial port."""

import base64
import json
import subprocess
import traceback
from pathlib import Path

from ccbmgr import Client

client = Client(timeout=30)


def shell(script):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    result = subprocess.run(["bash", "-ec", script], cwd="/root/checkout", **options)
    return result.returncode, result.stdout.strip()


def read(path):
    return base64.b64encode(Path(path).read_bytes()).decode()


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def call(method, kwargs):
    return getattr(client, method)(**kwargs)


with open("/dev/virtio-ports/agent", "r+b", buffering=0) as port:
    requests, replies = (open(port.fileno(), mode, closefd=False) for mode in "rw")  # noqa: SIM115
    print(json.dumps({"result": "booted"}), file=replies, flush=True)
    for line in requests:
        action, *arguments = json.loads(line)
        try:
            reply = {"result": globals()[action](*arguments)}
        except Exception:
            reply = {"error": traceback.format_exc()}
        print(json.dumps(reply), file=replies, flush=True)
