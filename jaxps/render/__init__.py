"""Plain tables, facts and arrays in; text, web pages, charts and JSON out. No statistics."""
