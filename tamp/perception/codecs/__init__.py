"""Codecs: what turns the features of the selected cells into bytes, and back."""
