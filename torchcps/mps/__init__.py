"""The uniform MPS that the paper compares with, and conversions."""
