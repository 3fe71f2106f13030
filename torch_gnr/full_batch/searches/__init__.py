"""Searches: which γ to try, and which trial to accept."""
