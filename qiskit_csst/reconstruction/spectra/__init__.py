"""The damped lines that a set of series share."""
