"""Starts real agents and reaches them as users do."""
