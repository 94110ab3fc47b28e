"""Runs the code blocks of docs/install.md in a virtual machine, under a live systemd.

Read `checks.py` first: its tests are the list of what has been tried. `image.py` builds the disk,
`guest.py` runs QEMU, and `agent.py` carries out the tests' commands inside the guest.

The guest has no network device, and uses the simulator as its CCB server. Its NFS server is
Linux's own, on loopback, with a lease of 10 s. A power cut is made by killing QEMU. That loses the
guest's memory, but cannot show what the cache of a real disk would lose.

Debian and ccbmgr's dependencies are cached in ~/.cache/ccbmgr-vm, which takes 1 GB.
"""
