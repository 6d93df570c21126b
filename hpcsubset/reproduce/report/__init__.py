"""From finished runs to data files, figures and the report. Loads pyerrors and matplotlib."""
