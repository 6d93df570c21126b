"""Settings as people type them: flags, input files and keywords."""
