version: 1
command: quench
model: XX + YY
state: neel
symmetry: Sz
time: 0.3
every: 0.1
observe:
- Z@0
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
