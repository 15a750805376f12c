version: 1
command: scan
model: -ZZ + h*X
overlap: 1
vary:
  h:
  - 1.0
  - 2.0
every: 0.1
gram: closed-form
precondition: true
seed: 0
max_steps: 5000
variance: true
device: cpu
made_with:
  torchcps: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
  lightning: 2.6.6
