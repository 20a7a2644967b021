"""Studies and their trials: the record, the loop, and the storage."""
