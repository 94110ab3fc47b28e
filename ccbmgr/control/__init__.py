"""The daemon's own interface: JSON calls and events, carried by ZeroMQ.

Read `protocol.py` first: it defines requests and replies. `server.py` is the daemon's end, and
`client.py` the caller's. `access.py` decides who may connect. The calls themselves are defined in
`daemon/calls.py`.
"""
