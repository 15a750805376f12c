version: 1
command: thermal
model: -ZZ
lattice: ladder(2)
betas:
- 0.1
- 0.3
connected: false
distance: 10
engine: auto
device: auto
checkpoint_every: 60.0
made_with:
  torchcps: 0.2.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
  lightning: 2.6.6
