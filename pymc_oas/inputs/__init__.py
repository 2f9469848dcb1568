"""The user's arguments and hyperparameters, read and checked."""
