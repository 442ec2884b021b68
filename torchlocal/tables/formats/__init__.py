"""From a file of any format to a `Table`: `load` tells the format, and one module reads each."""
