"""Random draws, special functions and linear algebra."""
