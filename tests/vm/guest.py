"""The virtual machine: QEMU with no KVM and no network device."""

import base64
import contextlib
import json
import socket
import subprocess

# QEMU's default processor is too old for numpy.
QEMU = """qemu-system-x86_64 -accel tcg -cpu Nehalem -smp 2 -m 2G
    -nodefaults -nic none -display none -no-reboot
    -kernel vmlinuz -initrd initrd.img -drive file=disk,format=raw,if=virtio
    -serial null -serial file:boot.log -monitor unix:monitor,server=on,wait=off
    -device virtio-serial -chardev stdio,id=agent,signal=off
    -device virtserialport,chardev=agent,name=agent
    -device qemu-xhci -chardev socket,id=adapter,path=adapter,server=on,wait=off"""


class Guest:
    def __init__(self, folder):
        self.folder = folder

    def boot(self):
        # ttyS0 is left for the CCB's console, as the shipped configuration has it.
        command = [*QEMU.split(), "-append", "root=/dev/vda rw console=ttyS1 panic=1"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._qemu = subprocess.Popen(command, cwd=self.folder, text=True, **pipes)
        assert self._reply() == "booted"

    def cut_power(self):
        with self._qemu:
            self._qemu.kill()

    def attempt(self, script):
        """The exit status and the output of a shell script."""
        return self._ask("shell", script)

    def sh(self, script):
        status, output = self.attempt(script)
        assert status == 0, f"{script}\ngave status {status}:\n{output}"
        return output

    def read(self, path):
        return base64.b64decode(self._ask("read", path))

    def write(self, path, text):
        self._ask("write", path, text)

    def ccb(self, method, **kwargs):
        """A method of the one Client that the agent keeps."""
        return self._ask("call", method, kwargs)

    @contextlib.contextmanager
    def usb_adapter(self):
        """Plugs in an FTDI serial adapter, and gives the far end of its cable."""
        with socket.socket(socket.AF_UNIX) as cable, socket.socket(socket.AF_UNIX) as monitor:
            cable.connect(str(self.folder / "adapter"))
            monitor.connect(str(self.folder / "monitor"))
            monitor.sendall(b"device_add usb-serial,chardev=adapter\n")
            yield cable

    def _ask(self, *request):
        print(json.dumps(request), file=self._qemu.stdin, flush=True)
        return self._reply()

    def _reply(self):
        line = self._qemu.stdout.readline()
        assert line, f"QEMU has ended:\n{(self.folder / 'boot.log').read_text()[-2000:]}"
        reply = json.loads(line)
        assert "error" not in reply, reply["error"]
        return reply["result"]
