"""A study as events: the record that they fold into, and the files that keep them."""
