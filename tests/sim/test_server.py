"""The simulator on its sockets, with hand-written bytes."""

import socket

import pytest

GREETING = bytes.fromhex("0000000d 0080 43434231 0001 01")


def connect(port):
    sock = socket.create_connection(("127.0.0.1", port), timeout=20)
    with sock:
        return sock.makefile("rwb", buffering=0)


def frame(link):
    def exactly(count):
        data = b""
        while len(data) < count and (more := link.read(count - len(data))):
            data += more
        return data

    length = exactly(4)
    return length + exactly(int.from_bytes(length) - 4)


@pytest.fixture
def control(site):
    site.start_sim()
    with connect(site.server_ports[0]) as link:
        assert frame(link) == GREETING
        yield link


def test_answers_and_a_second_manager(site, control):
    for command, answer in [
        ("0000000a 0007 00000001", "0081 00000001 0000"),
        ("0000000e 0001 00000002 03 00 0001", "0081 00000002 0001"),
        ("0000000b 0001 00000003 03", "0081 00000003 0001"),
        ("0000000a 0055 00000004", "0081 00000004 0002"),
    ]:
        control.write(bytes.fromhex(command))
        assert frame(control)[4:12] == bytes.fromhex(answer)
    with connect(site.server_ports[0]) as second:
        assert frame(second)[4:12] == bytes.fromhex("0081 00000000 0003")
        assert second.read(1) == b""


def test_telemetry_flows_between_scans(site, control):
    with connect(site.server_ports[1]) as telemetry:
        assert frame(telemetry) == GREETING
        seen = {}
        while not {0x90, 0x91} <= seen.keys():
            message = frame(telemetry)
            seen[message[5]] = message
    assert (len(seen[0x90]), seen[0x90][18:22]) == (284, bytes(4))
    assert b"temp_master\0" in seen[0x91]
