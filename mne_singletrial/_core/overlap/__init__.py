"""Responses that overlap: their timing, their means and their variation."""
