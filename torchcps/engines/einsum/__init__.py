"""The engine in torch: it runs on any device, and under autograd."""
