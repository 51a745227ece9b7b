"""The verdict: coded issues, the one function that judges them, and their words."""
