"""A `Table` of numbers with headings, and which of its columns and rows are meant."""
