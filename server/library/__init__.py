"""From the library's files to a signed catalogue."""
