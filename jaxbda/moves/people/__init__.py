"""The move for a table of people: each is redrawn given the rest, at the cost of their own neighbours."""
