"""Models that give every pair a posterior of its own, under any likelihood."""
