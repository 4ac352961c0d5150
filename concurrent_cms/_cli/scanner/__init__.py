"""A fast path in C for plain text, tables and access logs. scan.h says how it works."""
