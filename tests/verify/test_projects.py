"""Whole folders: what is found in them, what is ignored, and how it is reported."""

import gzip
import json
import lzma
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.instrument.setup import Setup
from tests.support import other_devices
from tests.support.known_scans import sky_scan
from tests.support.scans import START_S, make_plan, write_scan
from tests.support.tools import observatory_file, run

APPLE_DOUBLE = b"\0\x05\x16\x07\0\x02\0\0Mac OS X        "


def copied(project, rename, pack=lambda raw: raw, litter=()):
    root = project.with_name("copy")
    for path in project.rglob("*.fits"):
        name = Path(rename(str(path.relative_to(project))))
        contents = {form.format(name.parent, name.name): APPLE_DOUBLE for form in litter}
        for place, content in {name: pack(path.read_bytes()), **contents}.items():
            (root / place).parent.mkdir(parents=True, exist_ok=True)
            (root / place).write_bytes(content)
    return root


JOURNEYS = {
    "gzip": {"rename": lambda name: f"{name}.gz", "pack": gzip.compress},
    "upper case": {"rename": str.upper},
    "lower case": {"rename": str.lower},
    "underscores": {"rename": lambda name: name.replace(":", "_")},
    "private use": {"rename": lambda name: name.replace(":", "\uf03a")},
    "percent": {"rename": lambda name: name.replace(":", "%3A")},
    "macOS": {"rename": str, "litter": ["{}/._{}", "__MACOSX/{}/._{}", "{}/.DS_Store"]},
    "tar": {"rename": str, "litter": ["{}/PaxHeaders.123/{}", "{}/PaxHeader/{}"]},
    "all": {"rename": lambda n: f"{n}.gz".upper().replace(":", "_"), "pack": gzip.compress},
}


def verdict(folder):
    result = run("verify", "--json", folder)
    reports = json.loads(result.stdout)
    found = [
        (str(r["kind"]), bool(r["error"]), [f["rule"] for f in r["findings"]]) for r in reports
    ]
    return result.exit_code, result.stderr, sorted(found)


@pytest.mark.parametrize("journey", JOURNEYS)
@pytest.mark.parametrize(
    "damage", [None, Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-2880])]
)
def test_a_copy_of_a_project_gets_the_verdict_of_the_original(tmp_path, journey, damage):
    path = sky_scan(tmp_path, 1)
    if damage:
        damage(path)
    original = verdict(tmp_path / "TEST")
    assert original[0] == bool(damage)
    assert verdict(copied(tmp_path / "TEST", **JOURNEYS[journey])) == original


@pytest.mark.parametrize("journey", JOURNEYS)
def test_a_copy_finds_its_if_file_and_cal_file(tmp_path, journey):
    path = sky_scan(tmp_path, 1)
    listed = run("inspect", "--json", copied(tmp_path / "TEST", **JOURNEYS[journey])).stdout
    (scan,) = json.loads(listed)
    assert ccbmgr.summarize(scan["file"])["ports"] == ccbmgr.summarize(path)["ports"]


@pytest.mark.parametrize("command", ["verify", "inspect", "recover"])
def test_nothing_that_looks_like_data_is_ignored_without_a_word(tmp_path, command):
    raw = (path := write_scan(tmp_path)).read_bytes()
    doubtful = {f".{path.name}.part": b"", "x.fits.bak": raw, "x.tar.gz": gzip.compress(raw)}
    for name, content in {**doubtful, "notes.txt": b"windy", "x.fits.md5": b"0"}.items():
        path.with_name(name).write_bytes(content)
    path.with_name("lost+found").mkdir()
    (path.with_name("lost+found") / "#12").write_bytes(raw)
    path.with_name("unmounted").symlink_to(tmp_path / "nowhere")
    result = run(command, tmp_path / "TEST")
    named = {Path(line.split()[1]).name for line in result.stderr.splitlines()}
    assert (result.exit_code, named) == (0, {*doubtful, "unmounted"})


def test_what_cannot_be_checked_fails(tmp_path):
    path = write_scan(tmp_path)
    (tmp_path / "empty").mkdir()
    result = run("verify", tmp_path / "empty", path)
    assert (result.exit_code, f"{path}: OK" in result.stdout) == (1, True)
    assert "there is no FITS file in it" in result.stderr
    path.with_name("x.fits.xz").write_bytes(lzma.compress(path.read_bytes()))
    assert "x.fits.xz: it is not a FITS file" in run("verify", path.parent).stderr


def test_a_linked_folder_is_checked_once(tmp_path):
    path = write_scan(tmp_path / "disk")
    (project := tmp_path / "project").mkdir()
    (project / "CCB26_40").symlink_to(path.parent)
    (project / "loop").symlink_to(project)
    assert run("verify", project).stdout == "1 file: 1 OK\n"


def observatory_project(folder):
    """Three scans, with the departures that the observatory's sound files have."""
    for number in range(3):
        antenna, go = map(other_devices.note_4_primary, ("Antenna", "Turtle"))
        del antenna.header["OBSID"]
        go.header.set("SCAN", before=("INSTRUME", "FITSVER", "OBJECT")[number])
        dcr = other_devices.dcr()
        dcr[0].header["SCAN"] = number
        for device, hdus in (("Antenna", antenna), ("GO", go), ("DCR", dcr)):
            (folder / device).mkdir(exist_ok=True)
            hdus.writeto(folder / device / f"{number}.fits")


def test_damage_comes_first_and_each_known_departure_once(tmp_path):
    observatory_project(tmp_path)
    plain, accepted = run("verify", tmp_path), run("verify", "--accept-known", tmp_path)
    assert (plain.exit_code, accepted.exit_code) == (1, 0)
    assert accepted.stdout.splitlines() == [
        "Known departures from Note 4 were accepted in 9 files of Antenna, DCR, Turtle.",
        "9 files: 9 with known departures only",
    ]
    lines = plain.stdout.splitlines()
    assert len(lines) == len(set(lines))
    assert lines[1:3] == ["  In 3 files of Antenna:", "    PRIMARY OBSID: the keyword is missing"]
    assert lines[-3:] == [
        "  In 3 files of Turtle:",
        "    PRIMARY: the keywords are not in Note 4's order",
        "9 files: 9 with known departures only",
    ]
    assert all(
        r["ok"] for r in json.loads(run("verify", "--accept-known", "--json", tmp_path).stdout)
    )

    last = tmp_path / "GO" / "2.fits"
    last.write_bytes(last.read_bytes().replace(b"PROJID ", b"PROJECT"))
    result = run("verify", "--accept-known", tmp_path)
    assert result.exit_code == 1
    assert result.stdout.splitlines()[:2] == [
        f"{last}: 1 finding, 1 known departure (other)",
        "  PRIMARY PROJID: the keyword is missing",
    ]


def test_our_own_files_have_no_known_departures(tmp_path):
    hdu = other_devices.note_4_primary("IFManager", GBTMCVER="ccbmgr-1.0.0")
    del hdu.header["OBSID"]
    hdu.writeto(tmp_path / "if.fits")
    (report,) = json.loads(run("verify", "--json", tmp_path).stdout)
    assert [f["known"] for f in report["findings"] if f["item"] == "OBSID"] == [False]


def test_the_observatory_s_files_have_only_known_departures():
    names = ["dcr-2004", "dcr-2017", "if-with-ccb-rows", "if-without-ccb-rows", "rcvr-cal"]
    paths = [observatory_file(f"gbt-data/{name}.fits") for name in names]
    assert run("verify", "--accept-known", *paths).exit_code == 0


def test_a_scan_number_that_one_device_used_twice(tmp_path):
    def scan(second, **fields):
        plan = make_plan(start_s=START_S + second, **fields)
        return write_scan(tmp_path, plan, standalone=True)

    first = scan(0, number=2)
    Path(f"{first}.gz").write_bytes(gzip.compress(first.read_bytes()))
    scan(10, number=2, setup=Setup(selftest=True))
    scan(20, number=2, device="CCB68_92")
    scan(30, number=2, project="OTHER")
    shutil.copytree(tmp_path / "TEST", tmp_path / "backup")
    assert run("verify", tmp_path).exit_code == 0

    again = scan(40, number=2)
    result = run("verify", "--accept-known", tmp_path / "TEST")
    assert result.exit_code == 1
    assert result.stdout.splitlines()[:-1] == [
        f"{again}: 1 finding (CCB)",
        f"  PRIMARY SCAN: is 2, which is also the number of {first.name}",
    ]


@pytest.mark.parametrize("kind", ["image", "heap"])
def test_a_file_that_is_cut_short_anywhere_in_its_data_fails(tmp_path, kind):
    lists = fits.Column("A", "PD()", array=np.array([np.ones(2000), np.ones(3000)], object))
    last = (
        fits.ImageHDU(np.ones((70, 70)))
        if kind == "image"
        else fits.BinTableHDU.from_columns([lists])
    )
    fits.HDUList([other_devices.note_4_primary("Antenna"), last]).writeto(
        path := tmp_path / "a.fits"
    )
    assert run("verify", tmp_path).exit_code == 0
    path.write_bytes(path.read_bytes()[:-2880])
    result = run("verify", tmp_path)
    assert (result.exit_code, "the file is truncated" in result.stderr) == (1, True)


def test_a_link_into_or_out_of_a_project_finds_its_if_file_and_cal_file(tmp_path):
    path = sky_scan(tmp_path, 1)
    ports = ccbmgr.summarize(path)["ports"]
    (tmp_path / "latest.fits").symlink_to(path)
    assert ccbmgr.summarize(tmp_path / "latest.fits")["ports"] == ports
    path.parent.symlink_to(path.parent.rename(tmp_path / "another disk"))
    assert ccbmgr.summarize(path)["ports"] == ports
