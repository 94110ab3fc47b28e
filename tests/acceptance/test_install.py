import subprocess
import sys
import zipfile

from tests.support.tools import REPO


def test_the_wheel_carries_the_shipped_files_and_runs_the_demo_anywhere(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=REPO, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")
    package = tmp_path / "installed" / "ccbmgr"

    def ccbmgr(*arguments):
        command = [sys.executable, "-m", "ccbmgr", *arguments]
        environment = {"PYTHONPATH": str(package.parent)}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    assert ccbmgr("shipped") == str(package / "shipped")
    for path in (*REPO.glob("config/*"), *REPO.glob("cabling/*"), *REPO.glob("systemd/*")):
        assert (package / "shipped" / path.relative_to(REPO)).read_bytes() == path.read_bytes()
    assert (package / "web" / "static" / "index.html").exists()
    assert "600 of 600 rows" in ccbmgr("demo")
