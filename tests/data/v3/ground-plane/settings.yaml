version: 1
command: ground
model: -ZZ - X
lattice: plane
symmetry: auto
width: 2
connected: false
distance: 10
gram: closed-form
precondition: true
engine: auto
seed: 0
max_steps: 5000
variance: true
device: auto
checkpoint_every: 60.0
made_with:
  torchcps: 0.3.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
  lightning: 2.6.6
