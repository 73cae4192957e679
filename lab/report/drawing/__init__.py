"""Charts and tables as plain values, which the templates turn into HTML and SVG."""
