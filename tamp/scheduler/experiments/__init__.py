"""Policies side by side: on one scenario, and over the paper's nine experiments."""
