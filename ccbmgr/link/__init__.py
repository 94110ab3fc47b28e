"""Talks to the CCB server, over TCP and through its serial console.

Read `interface.py` first: it is all that the daemon knows of the server. `tcp_server.py` turns its
calls into commands, `codec.py` defines their bytes, `driver.py` connects and reconnects, and
`session.py` runs one connection. `trace.py` records frames, and `console.py` reads the serial port.
"""
