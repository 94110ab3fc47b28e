"""A serial console for the simulator, on a pseudo-terminal."""

import contextlib
import os
import tty
from pathlib import Path

from ccbmgr.base.errors import ConfigError, cause_of


class PtyConsole:
    """`link` becomes a symbolic link to the terminal, so that a configuration can name it."""

    def __init__(self, link: Path) -> None:
        self.link = link
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        os.set_blocking(self._ours, False)
        try:
            if link.is_symlink() and os.readlink(link).startswith("/dev/pts/"):
                link.unlink()  # left by a simulator that was killed
            link.symlink_to(os.ttyname(self._theirs))
        except OSError as error:
            self._close_terminal()
            raise ConfigError(f"cannot offer a console at {link}: {cause_of(error)}") from None

    def say(self, line: str) -> None:
        with contextlib.suppress(BlockingIOError):  # nobody is reading, as on a real line
            os.write(self._ours, f"{line}\r\n".encode())

    def close(self) -> None:
        self.link.unlink(missing_ok=True)
        self._close_terminal()

    def _close_terminal(self) -> None:
        os.close(self._ours)
        os.close(self._theirs)
