"""The logic of a scan: states, parameters and gap counting. No I/O and no clock."""
