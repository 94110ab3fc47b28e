from datetime import date

import pytest

from ccbmgr.base.times import S_PER_DAY
from ccbmgr.history.store import MAX_LINE_BYTES, Store
from tests.support.history import MIDNIGHT, armed

TODAY = date(2026, 12, 21)


def numbers_and_damage(store):
    damage = {}
    return [scan.record.number for scan in store.read_from(date.min, damage)], list(damage.values())


def test_a_write_that_is_cut_at_any_byte_costs_only_itself(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda fd: None)
    store, path = Store(tmp_path), tmp_path / "2026-12-21.jsonl"
    store.append([armed(1), armed(2, source="Ω Cen")])
    whole = path.read_bytes()
    for size in range(whole.index(b"\n") + 1, len(whole) - 1):
        for zeros in (b"", bytes(50)):
            path.write_bytes(whole[:size] + zeros)
            assert numbers_and_damage(store) == ([1], [])
            store.append([armed(3)])
            assert numbers_and_damage(store) == ([1, 3], [])
    path.write_bytes(whole[:-1])
    store.append([armed(3)])
    assert numbers_and_damage(store) == ([1, 2, 3], [])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda line: b"\xff\xfe rubbish with no newline",
        lambda line: line[:40] + b"\n",
        lambda line: b"[" * 100_000 + b"\n",
        lambda line: b"x" * (2 * MAX_LINE_BYTES),
        lambda line: line.replace(b'"format":1', b'"format":2'),
        lambda line: line.replace(b'"rows":10000', b'"rows":"many"'),
        lambda line: line.replace(b'"start":"2026', b'"start":"soon'),
        lambda line: line.replace(b'"until":"2026', b'"until":"9999'),
        lambda line: line.replace(b"00Z", b"00"),
    ],
)
def test_a_damaged_line_is_reported_and_costs_no_other(tmp_path, spoil):
    store, path = Store(tmp_path), tmp_path / "2026-12-21.jsonl"
    store.append([armed(1)])
    line = path.read_bytes()
    path.write_bytes(line + spoil(line))
    store.append([armed(2)])
    numbers, (problem,) = numbers_and_damage(store)
    assert numbers == [1, 2]
    assert f"of {path} cannot be read (line 2: " in problem


def test_a_file_that_cannot_be_written_stops_no_other(tmp_path):
    (tmp_path / "2026-12-21.jsonl").mkdir()
    store = Store(tmp_path)
    failed, problem = store.append([armed(1), armed(2, MIDNIGHT + S_PER_DAY)])
    assert failed == [armed(1)]
    assert "2026-12-21.jsonl: Is a directory" in problem
    assert numbers_and_damage(store)[0] == [2]


def test_old_days_are_pruned_but_a_wild_clock_wipes_nothing(tmp_path):
    store = Store(tmp_path)
    store.append(armed(age, MIDNIGHT - age * S_PER_DAY) for age in range(8))
    (tmp_path / "notes.jsonl").touch()
    store.prune(TODAY, keep_days=5)
    assert numbers_and_damage(store) == ([5, 4, 3, 2, 1, 0], [])
    for wild in (date(1970, 1, 1), date(2099, 1, 1)):
        store.prune(wild, keep_days=5)
    assert numbers_and_damage(store) == ([4, 3, 2, 1, 0], [])
    assert (tmp_path / "notes.jsonl").exists()
