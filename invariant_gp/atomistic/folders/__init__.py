"""A search that lives in a folder, with a numbered folder for each calculation."""
