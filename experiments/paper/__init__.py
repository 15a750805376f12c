"""The figures and claims of Stojevic et al., arXiv:1604.07210, redone with torchcps."""
