import pytest
import zmq

from ccbmgr.base.errors import ConfigError, ParameterError
from ccbmgr.sim.coordinator import StandIn
from ccbmgr.sim.coordinator_orders import parse_order
from ccbmgr.ygor.endpoints_file import read_endpoints
from ccbmgr.ygor.messages import decode_service, decode_value
from tests.support.tools import wait_until
from tests.support.ygor import KEY, ask, bare_socket


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("stpo", "did you mean stop?"),
        ("stop now", "it reads `stop`"),
        ("silent", "it reads `silent SECONDS`"),
        ("wait nan", "not a number of seconds"),
        ("scan lead=1e15", "not a number of seconds"),
        ("scan start=9999-12-31T23:00:00-12:00", "out of range"),
        ("miss comitted", "did you mean Committed?"),
        ("scan sorce=A", "did you mean source?"),
        ("scan 3C48", "not of the form NAME=VALUE"),
        ("scan source='A", "No closing quotation"),
        ("scan mjd=maybe", "true or false"),
    ],
)
def test_a_bad_order_names_its_fault(text, cause):
    with pytest.raises(ParameterError, match=cause):
        parse_order(text)


def test_a_sites_own_file_is_neither_used_nor_changed(tmp_path):
    urls = (f"{key} = tcp://gbt.invalid:1\n" for key in ("register", "request", "publisher"))
    text = "[YgorDirectory]\n" + "".join(urls)
    (tmp_path / "e.conf").write_text(text)
    with pytest.raises(ConfigError, match="another host"), StandIn(tmp_path / "e.conf"):
        pass
    assert (tmp_path / "e.conf").read_text() == text


def test_a_missed_publication_is_only_in_the_snapshot(tmp_path):
    with StandIn(tmp_path / "e.conf") as stand_in:
        entry, end = ask(read_endpoints(stand_in.path).request, b"LIST")
        service = decode_service(entry)
        assert (service.device, end) == ("ScanCoordinator.ScanCoordinator", b"END")
        with bare_socket(zmq.SUB, service.publish[0], subscribe=KEY + b"state") as states:
            stand_in.tell(parse_order("scan lead=0 scanLength=0.01"))
            wait_until(lambda: states.poll(10_000) or stand_in.tell(parse_order("scan")))
            while decode_value(states.recv_multipart()[1]) != "Ready":
                pass
            for order in ("miss Running", "scan lead=0 scanLength=0"):
                stand_in.tell(parse_order(order))
            snapshot = service.snapshot[0]
            wait_until(lambda: decode_value(ask(snapshot, KEY + b"state")[1]) == "Running")
            stand_in.tell(parse_order("abort"))
            heard = [decode_value(states.recv_multipart()[1]) for _ in range(4)]
    assert heard == ["Activating", "Committed", "Aborting", "Ready"]
