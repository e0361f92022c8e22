"""Plans a whole circuit from the moments of its error, with each step on its own sites."""
