"""AODV-ETX mesh routing for Linux. Only `etxd.capture.layers` is a public Python interface."""

__version__ = "0.1.0"
