"""Files of link fields, one module per format."""
