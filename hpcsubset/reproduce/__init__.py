"""The table and figures of Bloch and Bruckmann, arXiv:1508.03522, and what lies past them."""
