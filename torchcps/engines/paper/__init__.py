"""The paper's route to the TDVP vector: a Gram solve in an eigenbasis."""
