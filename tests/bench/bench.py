"""`make bench`: the real daemon with every feature on, against a simulator in another process.

It exits 1 if a part could not be measured. A target that is missed is marked in the table.
"""

import sys

from ccbmgr.cli.show import table
from tests.bench.cpu import measure_cpu
from tests.bench.export import measure_export
from tests.bench.flat_out import measure_flat_out
from tests.bench.following import measure_following
from tests.bench.growth import measure_large_project, measure_state_file
from tests.bench.history import measure_history
from tests.bench.nod_speed import measure_nods
from tests.bench.parts import chosen_parts, run_together
from tests.bench.readers import measure_readers
from tests.bench.real_time import measure_dead_time, measure_long_scan, measure_replies

# Each returns rows of (measure, figure, target, whether it is met).
PARTS = {
    "flat-out": measure_flat_out,
    "cpu": measure_cpu,
    "large-project": measure_large_project,
    "state-file": measure_state_file,
    "replies": measure_replies,
    "long-scan": measure_long_scan,
    "dead-time": measure_dead_time,
    "following": measure_following,
    "readers": measure_readers,
    "export": measure_export,
    "nods": measure_nods,
    "history": measure_history,
}
# These run at the same time, since they mostly wait and company can only make them harder to pass.
# Every other part has the host to itself.
WAITING_PARTS = ("long-scan", "dead-time", "following", "state-file")
START_UP_S = 5  # between those, so that one is not measured while the next loads Python


def main():
    names = chosen_parts(__doc__, PARTS)
    groups = [[name] for name in names if name not in WAITING_PARTS]
    groups.append([name for name in names if name in WAITING_PARTS])
    results = {}
    for group in filter(None, groups):
        results |= run_together({name: PARTS[name] for name in group}, stagger_s=START_UP_S)

    measured = [row for name in names for row in results[name] or []]
    rows = [(*row, "met" if met else "MISSED") for *row, met in measured]
    print(f"\n{table([('Measure', 'Measured', 'Target', ''), *rows])}")
    if failed := [name for name in names if results[name] is None]:
        sys.exit(f"FAILED: {', '.join(failed)}")


if __name__ == "__main__":
    main()
