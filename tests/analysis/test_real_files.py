"""The verdicts on the observatory's own files are those that release 1.1 gave."""

import collections
import json

import pytest

from tests.support.tools import observatory_file, run

# Each file's kind, and how many findings it has under each rule. All are known departures.
RELEASE_1_1 = {
    "dcr-2004": ("DCR", {"departure": 27}),
    "dcr-2017": ("DCR", {"departure": 26}),
    "if-with-ccb-rows": ("IF", {"keyword-missing": 1}),
    "if-without-ccb-rows": ("IF", {"keyword-missing": 1}),
    "rcvr-cal": ("other", {"keyword-missing": 1}),
    "scanlog": ("ScanLog", {}),
}


@pytest.mark.parametrize("name", RELEASE_1_1)
def test_the_verdict_is_unchanged(name):
    path, (kind, findings) = observatory_file(f"gbt-data/{name}.fits"), RELEASE_1_1[name]
    result = run("verify", "--json", path)
    (report,) = json.loads(result.stdout)
    assert (report["kind"], result.exit_code) == (kind, 1 if findings else 0)
    assert collections.Counter(finding["rule"] for finding in report["findings"]) == findings
    assert run("verify", "--accept-known", path).exit_code == 0
    assert json.loads(run("inspect", "--json", path).stdout)["kind"] == kind
