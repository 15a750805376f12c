version: 1
command: ground
model: ising(h=1) + 5
overlap: 2
gram: closed-form
precondition: true
seed: 0
max_steps: 3
variance: true
device: auto
checkpoint_every: 60.0
made_with:
  torchcps: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
  lightning: 2.6.6
