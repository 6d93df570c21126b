"""The release number, which the package metadata and every run file take from here."""

VERSION = "0.4.0"
