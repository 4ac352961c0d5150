"""The quick way through plain text, tables and access logs. scan.h says how it works."""
