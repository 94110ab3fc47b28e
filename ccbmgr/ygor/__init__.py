"""The observatory's interface, Ygor: its messages, its directory, following and publishing."""
