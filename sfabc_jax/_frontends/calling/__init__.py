"""Calls plain Python functions at the points that a search asks for."""
