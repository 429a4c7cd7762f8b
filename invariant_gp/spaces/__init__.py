"""What is searched: parameters, spaces, and the record of an evaluation."""
