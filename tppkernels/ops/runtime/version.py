"""The package's version. The build also writes it into each compiled module."""

VERSION = "0.3.0"
