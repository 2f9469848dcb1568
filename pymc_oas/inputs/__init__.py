"""The user's data and hyperparameters, read and checked."""
