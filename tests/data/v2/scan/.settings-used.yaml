# torchcps compares settings.yaml with this copy.
version: 1
command: scan
model: -ZZ + h*X
accuracy: 1.0e-07
vary:
  h:
  - 0.5
  - 1.5
  - 2.0
every: 0.1
connected: false
distance: 10
gram: closed-form
precondition: true
engine: auto
seed: 0
max_steps: 5000
variance: true
device: auto
made_with:
  torchcps: 0.2.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
  lightning: 2.6.6
