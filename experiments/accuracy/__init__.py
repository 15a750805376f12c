"""Error bars against independent answers:

python -m experiments.accuracy [ground] [quenches] [cost]
"""
