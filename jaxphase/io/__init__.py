"""Files and progress reports."""
