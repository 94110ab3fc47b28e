"""A Debian disk with this checkout installed, made without booting it."""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.support.tools import REPO
from tests.vm.manual import blocks

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ccbmgr-vm"
PACKAGES = (
    "systemd-sysv,udev,dbus,linux-image-amd64,nfs-kernel-server,nftables,python3-venv,"
    "bash-completion,curl"
)
# Before the kernel is installed, since an initrd with every driver is slow to make and to boot.
SMALL_INITRD = """
mkdir -p "$1/etc/initramfs-tools/conf.d" && cd "$1/etc/initramfs-tools"
echo MODULES=list > conf.d/few
printf '%s\\n' virtio_pci virtio_blk ext4 crc32c_generic > modules
"""
# A folder of wheels stands in for the package index.
INDEX = "export PIP_NO_INDEX=1 PIP_FIND_LINKS=/root/index\n"

SERVICE = """[Service]
ExecStart=/opt/ccbmgr/bin/{}
Restart=always
[Install]
WantedBy=multi-user.target
"""
GUEST_FILES = {
    "etc/hostname": "guest\n",
    "etc/hosts": "127.0.0.1 localhost guest files\n",
    "etc/fstab": "/dev/vda / ext4 defaults 0 0\n",
    "etc/nfs.conf.d/brief.conf": "[nfsd]\ngrace-time=10\nlease-time=10\n",
    "etc/systemd/system/agent.service": SERVICE.format("python /root/checkout/tests/vm/agent.py"),
    "etc/systemd/system/sim.service": SERVICE.format("ccbmgr sim"),
}


def build(folder):
    """Make `disk`, `vmlinuz` and `initrd.img` in a folder."""
    root = folder / "root"
    _run("cp", "-a", _base(), root)
    _check_out(root)
    for name, text in GUEST_FILES.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    _inside(root, INDEX + blocks("As a service")[0])
    _inside(root, "systemctl enable agent sim")
    for name in ("vmlinuz", "initrd.img"):
        shutil.copy(next(root.glob(f"boot/{name}-*")), folder / name)
    _run("mke2fs", "-q", "-t", "ext4", "-d", root, folder / "disk", "4G")
    shutil.rmtree(root)


def _base():
    """Debian, and all that ccbmgr needs. It is kept until its recipe changes."""
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    project = tomllib.loads((REPO / "pyproject.toml").read_text())
    needs = project["build-system"]["requires"] + project["project"]["dependencies"]
    for extra, more in project["project"]["optional-dependencies"].items():
        needs += more if extra != "dev" else []
    outside, inside = blocks("On a closed network")
    recipe = repr((suite, PACKAGES, SMALL_INITRD, needs, outside, inside))
    base = CACHE / hashlib.sha256(recipe.encode()).hexdigest()[:16]
    if base.exists():
        return base

    shutil.rmtree(CACHE, ignore_errors=True)
    CACHE.mkdir(parents=True)
    root, apt = CACHE / "unfinished", Path("/etc/apt")
    patterns = ("sources.list", "sources.list.d/*.list", "sources.list.d/*.sources")
    sources = [path for pattern in patterns for path in apt.glob(pattern)]
    options = (f"--include={PACKAGES}", f"--essential-hook={SMALL_INITRD}")
    _run("mmdebstrap", *options, "--dpkgopt=force-confold", suite, root, *sources)
    version = next(root.glob("usr/lib/python3.*")).name.removeprefix("python")
    options = ("--only-binary=:all:", f"--python-version={version}", "-d", root / "root/index")
    _run(sys.executable, "-m", "pip", "download", "--quiet", *options, *needs)
    _check_out(root)
    _inside(root, INDEX + outside)
    _inside(root, inside + "/opt/ccbmgr/bin/pip uninstall --yes ccbmgr")
    shutil.rmtree(root / "root/checkout")
    return root.rename(base)


def _check_out(root):
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=REPO, text=True).split("\0"):
        if (REPO / name).is_file():
            copy = root / "root/checkout" / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(REPO / name, copy)


def _inside(root, script):
    bare = ("env", "-i", "HOME=/root", "PATH=/usr/sbin:/usr/bin", "PIP_QUIET=1")
    _run("chroot", root, *bare, "bash", "-ec", f"cd /root/checkout\n{script}")


def _run(*command):
    subprocess.run(command, check=True)
