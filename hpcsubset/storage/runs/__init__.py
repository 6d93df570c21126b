"""The run file: its layout, its journal, and recovery after a kill."""
