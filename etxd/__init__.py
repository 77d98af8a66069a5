"""AODV-ETX mesh routing for Linux. The README says which Python modules are public."""

__version__ = "0.3.0"
