"""How the errors of a table of values move together."""
