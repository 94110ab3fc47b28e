"""`make vm-test`: follows docs/install.md in a virtual machine. Arguments go to pytest."""

import os
import shutil
import sys
from pathlib import Path

import pytest

if __name__ == "__main__":
    if os.geteuid() or not all(map(shutil.which, ("qemu-system-x86_64", "mmdebstrap", "mke2fs"))):
        sys.exit("This needs root, on Debian for amd64, with qemu-system-x86 and mmdebstrap.")
    checks = Path(__file__).with_name("checks.py")
    sys.exit(pytest.main([str(checks), "--verbose", "--timeout=1200", *sys.argv[1:]]))
