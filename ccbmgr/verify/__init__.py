"""Checking a file against Note 4 and its own device's specification."""
