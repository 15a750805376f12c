"""The fields of one product in a program: out = factor × left @ right, plus out if it ADDS.

An operand has four: its buffer, its offset, the distance of its rows, and whether it is transposed.
With an INNER dimension of 0 the product is zero, and with −1 the right operand is the identity.
"""

ROWS, COLUMNS, INNER, ADDS, LEFT, RIGHT, OUT, FIELDS = 0, 1, 2, 3, 4, 8, 12, 16
PLAIN, TRANSPOSED = ord("N"), ord("T")
