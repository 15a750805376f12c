def excess_in_shape(v: float, w: float, k: float) -> float:
    return 3 * v / w + 3 * k
