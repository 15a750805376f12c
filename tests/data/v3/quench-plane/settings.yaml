version: 1
command: quench
model: -ZZ - X
state: +x
lattice: plane
symmetry: auto
width: 2
time: 0.1
every: 0.1
observe:
- X
connected: false
distance: 10
gram: closed-form
precondition: true
engine: auto
seed: 0
max_steps: 5000
device: auto
checkpoint_every: 60.0
made_with:
  torchcps: 0.3.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
  lightning: 2.6.6
