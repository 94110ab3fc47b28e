"""The manual's steps and the units, under a live systemd. The guest serves its own NFS."""

import json
import re
import time

import pytest

from tests.support.scans import check_pattern_scan
from tests.support.tools import REPO
from tests.vm import image
from tests.vm.guest import Guest
from tests.vm.manual import blocks

DAEMON, PAGE = "ccbmgr@CCB26_40", "ccbmgr-web@CCB26_40"
CONFIG = "/etc/ccbmgr/config/CCB26_40.toml"
SHIPPED = (REPO / "config" / "telescope.toml").read_text()
DATA = "/srv/gbtdata"
OUTAGE_S = 40  # longer than the watchdog, and than the lease that image.py sets


def eventually(condition, timeout=240):
    """Like `wait_until`, but it polls slowly, because each poll takes time from the slow guest."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still {value!r} after {timeout} s"
        time.sleep(0.5)
    return value


class Host(Guest):
    """The guest, as its administrator and its operator use it."""

    def show(self, name, unit=DAEMON):
        return self.sh(f"systemctl show --value --property {name} {unit}")

    def journal(self, priority="info"):
        """The daemon's lines since the test began."""
        cursor = self.sh("cat /root/cursor")
        return self.sh(f"journalctl -u {DAEMON} -o cat -p {priority} --cursor '{cursor}'")

    def drop_in(self, unit, text):
        self.write(f"/etc/systemd/system/{unit}.service.d/override.conf", text)
        self.sh("systemctl daemon-reload")

    def start(self, config=SHIPPED):
        self.write(CONFIG, config)
        self.sh(f"systemctl start {DAEMON}")

    def reset(self):
        """Stop both units, and undo what a test has changed."""
        self.sh(f"""
            nft flush ruleset
            systemctl start nfs-server
            systemctl stop {DAEMON} {PAGE}
            if mountpoint --quiet {DATA}; then umount {DATA}; fi
            rm -rf /etc/systemd/system/ccbmgr*.d /etc/fstab /gbtdata/* /gbtdata/.ccbmgr
            systemctl daemon-reload
            systemctl reset-failed""")

    def wait_ready(self):
        eventually(lambda: self.show("ActiveState") == "active")
        eventually(lambda: self.ccb("get_status")["state"] == "Ready")

    def page(self, port=8570):
        status, output = self.attempt(f"curl --silent --fail http://127.0.0.1:{port}/state")
        return json.loads(output) if status == 0 else {"lost": "no page"}

    def start_scan(self, length_s=1000):
        self.wait_ready()
        self.ccb("set_param", selftest=True, scanLength=length_s, projectId="VM")
        start = self.sh("date --utc --date '+6 seconds' +%FT%T")
        return self.ccb("start", starttime=start)["scan"]

    def wait_rows(self, rows):
        """The scan, once it has that many rows, whether or not the daemon restarts meanwhile."""

        def grown():
            status = self.ccb("poll_status")
            assert status is None or status["scan"], status["last_scan"]
            return status and status["scan"]["rows"] >= rows and status["scan"]

        return eventually(grown)

    def check(self, scan):
        """Check every cell of a scan's file against its record, and return the rows' numbers."""
        copy = self.folder / "scan.fits"
        copy.write_bytes(self.read(scan["path"]))
        return check_pattern_scan(scan | {"path": copy})

    def nfs_leftovers(self):
        """The names under which NFS keeps files that were deleted while open."""
        return self.sh("find /gbtdata -name '.nfs*'")

    def prepare_nfs(self, version):
        """Do as the manual says, but leave the daemon stopped and the folder not yet mounted."""
        fstab, join_group, drop_in = blocks("Data on NFS or another disk")
        self.sh(join_group)
        # With retry=0 a mount fails at once, and not after systemd's 90 s.
        self.write("/etc/fstab", fstab.replace("hard", f"hard,vers={version},retry=0"))
        self.write(CONFIG, re.sub("(?m)^data_dir = .*", f'data_dir = "{DATA}"', SHIPPED))
        self.drop_in(DAEMON, drop_in)

    def use_nfs(self, version):
        self.prepare_nfs(version)
        self.sh(f"systemctl start {DAEMON}")
        assert f"vers={version}," in self.sh(f"findmnt --noheadings --output OPTIONS {DATA}")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    host = Host(tmp_path_factory.mktemp("vm"))
    image.build(host.folder)
    host.boot()
    try:
        assert host.sh("ls /sys/class/net") == "lo"
        host.sh(blocks("As a service")[1])
        host.sh(f"""
            useradd observer
            groupadd gbtdata
            useradd --groups gbtdata antenna
            install -d -g gbtdata -m 2775 /gbtdata
            install -d -o ccbmgr {DATA}  # so that nothing but the unit keeps the daemon out
            echo '/gbtdata 127.0.0.1(rw,sync,no_subtree_check)' > /etc/exports
            systemctl restart nfs-server""")
        yield host
    finally:
        host.cut_power()
        (host.folder / "disk").unlink()


@pytest.fixture
def journaled(installed):
    installed.sh("journalctl -n 0 --show-cursor | sed -n 's/^-- cursor: //p' > /root/cursor")
    yield installed
    print(installed.journal())


@pytest.fixture
def host(journaled):
    """Installed as the manual says, with nothing started."""
    journaled.write(CONFIG, SHIPPED)
    yield journaled
    journaled.reset()


def test_any_account_can_scan_and_the_page_shows_it(host):
    host.sh(blocks("As a service")[2])
    host.wait_ready()
    output = host.sh("cd /; su observer -c 'ccbmgr scan selftest=true scanLength=1'")
    scan = host.ccb("get_status")["last_scan"]
    assert output.endswith(scan["path"])
    assert host.check(scan) == list(range(200))
    host.sh(f"su observer -c 'test -r {scan['path']} -a ! -w {scan['path']}'")
    assert eventually(lambda: host.page().get("scans"))[-1] == scan
    assert "tcp://" not in host.journal("err")


def test_the_page_can_be_moved_and_outlives_the_daemon_and_a_hangup(host):
    host.drop_in(PAGE, blocks("As a service")[3])
    host.sh(f"systemctl start {PAGE}")
    host.start()
    eventually(lambda: host.page(8571)["lost"] is None)
    host.sh(f"systemctl stop {DAEMON}; systemctl kill --signal HUP {PAGE}")
    eventually(lambda: "no manager answers" in (host.page(8571)["lost"] or ""))
    assert host.show("NRestarts", PAGE) == "1"


def test_bash_completes_commands(host):
    host.sh(*blocks("Shell completion"))
    press_tab = """
        . /usr/share/bash-completion/bash_completion; __load_completion ccbmgr
        COMP_WORDS=(ccbmgr sta) COMP_CWORD=1; _ccbmgr_completion ccbmgr; echo ${COMPREPLY[*]}"""
    assert {"status", "standby"} <= set(host.sh(f"set +e{press_tab}").split())


@pytest.mark.parametrize(
    ("heading", "anyone_gets_in"),
    [("One group on this host", False), ("Listed hosts", True), ("Holders of a key", False)],
)
def test_access(host, heading, anyone_gets_in):
    steps = blocks(heading)
    (table,) = (step for step in steps if step.startswith("[control]"))
    before, after = steps[: steps.index(table)], steps[steps.index(table) + 1 :]
    host.sh("".join(before))
    host.start(re.sub(r"(?s)\[control\].*?(?=\n\[)", table, SHIPPED))
    host.sh(f"systemctl start {PAGE}; cd /etc/ccbmgr\n{''.join(after)}")
    eventually(lambda: host.page()["lost"] is None)
    url = re.search('requests = "(.*)"', table)[1].replace("*", "127.0.0.1")
    status = f"ccbmgr status --url {url}"
    assert ("no manager" not in host.attempt(f"su observer -c '{status}'")[1]) == anyone_gets_in
    if url.startswith("ipc"):
        host.sh(f"su observer --supp-group ccbmgr -c '{status}'")


def test_a_reload_does_not_touch_a_scan_and_applies_when_it_ends(host):
    host.start()
    host.start_scan()
    pid, rows = host.show("MainPID"), host.wait_rows(1)["rows"]
    host.write(CONFIG, SHIPPED.replace("baud", "buad"))
    host.sh(f"systemctl reload {DAEMON}")
    eventually(lambda: "unknown key console.buad" in host.journal("warning"))
    host.write(CONFIG, f"{SHIPPED}\n[sensors.temp_master]\nwarn_above = 65\n")
    host.sh(f"systemctl reload {DAEMON}")
    eventually(lambda: "[config.waiting]" in host.journal())
    host.wait_rows(rows + 500)
    scan = host.ccb("stop")["last_scan"]
    assert (host.show("MainPID"), scan["missing"]) == (pid, 0)
    assert host.ccb("get_sensors")["temp_master"]["limits"]["warn_above"] == 65


def test_a_wrong_configuration_stays_failed_with_its_cause_as_an_error(host):
    host.write(CONFIG, SHIPPED.replace("baud", "buad"))
    assert host.attempt(f"systemctl start {DAEMON}")[0] != 0
    assert (host.show("ActiveState"), host.show("ExecMainStatus")) == ("failed", "78")
    assert DAEMON in host.sh("systemctl --failed")
    eventually(lambda: "unknown key console.buad" in host.journal("err"))


def test_an_address_that_comes_late_is_waited_for(host):
    control = 'requests = "tcp://192.0.2.1:5570"\nallow = ["192.0.2.1"]'
    host.write(CONFIG, re.sub("(?m)^requests = .*", control, SHIPPED))
    assert host.attempt(f"systemctl start {DAEMON}")[0] != 0
    eventually(lambda: "cannot listen" in host.journal("err"))
    host.sh("ip address add 192.0.2.1/32 dev lo")
    eventually(lambda: host.show("ActiveState") == "active")


def test_a_usb_adapter_that_is_first_plugged_in_after_the_start_is_read(host):
    host.start(SHIPPED.replace("/dev/ttyS0", "/dev/ttyUSB0"))
    with host.usb_adapter() as cable:
        lines = eventually(lambda: cable.sendall(b"login:\r\n") or host.ccb("get_console")["lines"])
    assert lines[-1]["text"] in "login:"


def check_that_a_scan_outlives(host, signal):
    host.start_scan()
    before, pid = host.wait_rows(200), host.show("MainPID")
    host.sh(f"systemctl kill --signal {signal} {DAEMON}")
    eventually(lambda: host.show("MainPID") not in (pid, "0"))
    host.wait_rows(host.wait_rows(0)["rows"] + 200)
    scan = host.ccb("stop")["last_scan"]
    assert (scan["path"], scan["end"]) == (before["path"], "stopped")
    assert "scan.resumed" in scan["troubles"]
    assert scan["missing"] > 0
    assert host.check(scan)[: before["rows"]] == list(range(before["rows"]))


def test_a_scan_outlives_a_kill_and_the_watchdog_which_leaves_a_traceback(host):
    host.start()
    check_that_a_scan_outlives(host, "KILL")
    check_that_a_scan_outlives(host, "STOP")
    assert re.search(r'cli/serve.py", line \d+ in serve', host.journal("err"))


def test_a_file_server_that_comes_late_is_waited_for(host):
    host.prepare_nfs("4.2")
    host.sh(f"systemctl stop nfs-server; systemctl start --no-block {DAEMON}")
    eventually(lambda: int(host.show("NRestarts")) >= 8)  # past the mount's own limit of five
    assert host.sh(f"ls -A {DATA}") == ""
    host.sh("systemctl start nfs-server")
    host.start_scan(length_s=1)
    scan = host.ccb("wait_for_scan")
    assert host.check(scan | {"path": scan["path"].removeprefix("/srv")}) == list(range(200))


@pytest.fixture(scope="class", params=["3", "4.2"])
def version(request, installed):
    installed.use_nfs(request.param)
    yield request.param
    installed.reset()


class TestOnNfs:
    """One daemon for each version, so that each test also shows that the last did no harm."""

    @pytest.fixture
    def host(self, version, journaled):
        yield journaled
        journaled.sh("nft flush ruleset")
        journaled.ccb("abort")

    def test_a_scan_is_whole_and_its_group_can_write_beside_it(self, host):
        host.start_scan(length_s=5)
        assert host.check(host.ccb("wait_for_scan")) == list(range(1000))
        host.sh(f"su antenna -c 'mkdir {DATA}/VM/Antenna'")
        assert host.attempt(f"su observer -c 'mkdir {DATA}/VM/Other'")[0] != 0
        assert host.nfs_leftovers() == ""

    @pytest.mark.parametrize("folder", [DATA, "/gbtdata"], ids=["here", "on the server"])
    def test_a_file_deleted_in_mid_scan_is_a_fault(self, host, folder):
        host.start_scan()
        path = host.wait_rows(1)["path"].replace(DATA, folder)
        host.sh(f"su antenna -c 'rm {path}'")
        assert host.ccb("wait_for_scan", timeout=180)["end"] == "fault"
        eventually(lambda: host.nfs_leftovers() == "", timeout=30)

    def test_an_outage_in_mid_scan_costs_no_row(self, host, version):
        host.start_scan()
        host.wait_rows(200)
        pid = host.show("MainPID")
        host.sh("""nft '
            add table inet outage
            add chain inet outage input { type filter hook input priority 0; }
            add rule inet outage input tcp dport 2049 drop'""")
        time.sleep(OUTAGE_S)
        stalled = host.ccb("get_status")
        assert "scan.disk_slow" in [message["id"] for message in stalled["messages"]]
        if version != "3":  # Linux keeps a late client's locks while nobody else wants them
            host.sh("for client in /proc/fs/nfsd/clients/*; do echo expire > $client/ctl; done")
        host.sh("nft flush ruleset")
        host.wait_rows(stalled["scan"]["rows"] + 200 * (OUTAGE_S + 10))
        scan = host.ccb("stop")["last_scan"]
        assert (scan["end"], host.show("MainPID")) == ("stopped", pid)
        assert ("is opened again" in host.journal("warning")) == (version != "3")
        assert host.check(scan) == list(range(scan["rows"] + scan["missing"]))

    def test_a_scan_outlives_a_kill(self, host):
        check_that_a_scan_outlives(host, "KILL")


@pytest.mark.parametrize("nfs", [None, "4.2"])
def test_a_power_cut_in_mid_scan_costs_no_reported_row(host, nfs):
    if nfs:
        host.use_nfs(nfs)
    else:
        host.start()
    host.sh(f"systemctl enable {DAEMON} {PAGE}; sync")
    host.start_scan()
    reported = host.wait_rows(1000)
    host.cut_power()
    host.boot()
    host.wait_ready()
    scan = host.ccb("wait_for_scan", timeout=120)
    assert (scan["path"], scan["end"]) == (reported["path"], "recovered")
    assert host.check(scan)[: reported["rows"]] == list(range(reported["rows"]))
    assert host.nfs_leftovers() == ""
    eventually(lambda: host.page()["lost"] is None)
