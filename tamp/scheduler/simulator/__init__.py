"""The slot loop, twice: a reference that reads as the rules do, and a compiled equal of it."""
