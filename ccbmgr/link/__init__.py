"""The ways to the CCB server: wire codec, socket driver and serial console."""
