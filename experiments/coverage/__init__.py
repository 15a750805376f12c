"""Error bars against exact answers, on free-fermion chains that are drawn at random:

python -m experiments.coverage --seed N --cases 210 [--kinds energy,gap] [--only INDEX]
"""
