"""Closed forms and the monomer-dimer-baryon solver. Shares no arithmetic with the engines."""
