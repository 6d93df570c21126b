"""Results for people and for other programs: tables, figures and the export for pyerrors."""
