"""The jobs that the commands and the Python interface share."""
