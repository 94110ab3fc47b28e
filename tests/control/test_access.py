import contextlib
import shutil
import stat

import pytest
import zmq
from zmq.auth import load_certificate
from zmq.utils.monitor import recv_monitor_message

from ccbmgr import Client, NoReply
from tests.support.tools import run

CURVE = """
[control]
secret_key = "keys/server.key_secret"
client_keys = "keys/clients"
own_client_key = "keys/friend.key_secret"
"""
FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


@pytest.fixture
def keys(tmp_path):
    folder = tmp_path / "keys"
    for name in ("server", "friend", "stranger"):
        assert run("keygen", name, "--folder", folder).exit_code == 0
    (folder / "clients").mkdir()
    shutil.copy(folder / "friend.key", folder / "clients")
    return folder


@pytest.fixture
def guarded(keys, make_rig):
    return make_rig(
        CURVE, client={"key": keys / "friend.key_secret", "server_key": keys / "server.key"}
    )


def gets_in(kind, url, key=None):
    """Whether the handshake succeeds. A socket that fails it must hear nothing."""
    with zmq.Context.instance().socket(kind) as socket:
        socket.linger = 0
        if key:
            socket.curve_publickey, socket.curve_secretkey = load_certificate(key)
            socket.curve_serverkey, _ = load_certificate(key.with_name("server.key"))
        with socket.get_monitor_socket(FAILED | zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
            socket.connect(url)
            if kind == zmq.SUB:
                socket.subscribe("")
            else:
                call = {"name": "ccb", "proc": "set_param", "kwargs": {"source": "in"}}
                with contextlib.suppress(zmq.Again):  # it may have been turned away already
                    socket.send_json(call, zmq.NOBLOCK)
            admitted = recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
            socket.disable_monitor()
        assert bool(socket.poll(20_000 if admitted else 0)) == admitted
    return admitted


def test_only_a_listed_key_can_command_or_subscribe(guarded, keys, caplog):
    sockets = [(zmq.REQ, guarded.url), (zmq.SUB, guarded.status()["events"])]
    for key in (None, keys / "stranger.key_secret"):
        assert [gets_in(*socket, key) for socket in sockets] == [False, False]
    assert guarded.client.get_param("source") == "unknown"
    assert "its key is not in control.client_keys" in caplog.text
    assert [gets_in(*socket, keys / "friend.key_secret") for socket in sockets] == [True, True]
    with guarded.client.subscribe() as events:
        assert events.receive(20)


def test_the_client_and_the_command_line_take_keys(guarded, keys):
    url, server = ("--url", guarded.url), ("--server-key", keys / "server.key")
    assert run("status", *url, "--config", guarded.config).exit_code == 0
    assert run("status", *url, *server, "--key", keys / "friend.key_secret").exit_code == 0
    assert (
        "holds no secret key" in run("status", *url, *server, "--key", keys / "friend.key").stderr
    )
    assert "not a key file" in run("status", *url, *server, "--key", guarded.config).stderr
    stranger = {"key": keys / "stranger.key_secret", "server_key": keys / "server.key"}
    with (
        Client(guarded.url, timeout=0.3, **stranger) as client,
        pytest.raises(NoReply, match="key"),
    ):
        client.get_status()


def test_an_allow_list_guards_both_sockets(make_rig):
    rig = make_rig("control.allow = ['127.0.0.0/31']")
    for kind, url in [(zmq.REQ, rig.url), (zmq.SUB, rig.status()["events"])]:
        assert not gets_in(kind, url.replace("//", "//127.0.0.2:0;"))
        assert gets_in(kind, url)


def test_a_secret_key_is_private_and_never_overwritten(keys):
    secret = keys / "server.key_secret"
    before = secret.read_bytes()
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert "never overwritten" in run("keygen", "server", "--folder", keys).stderr
    assert "a key's name" in run("keygen", "../up", "--folder", keys).stderr
    assert secret.read_bytes() == before


def test_keys_with_no_client_are_refused(keys, tmp_path):
    (keys / "clients" / "friend.key").unlink()
    (tmp_path / "site.toml").write_text(CURVE)
    assert "no client could get in" in run("check-config", tmp_path / "site.toml").stderr
