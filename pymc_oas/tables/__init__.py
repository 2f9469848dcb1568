"""The user's data. No other part touches a table of pandas, Polars, Arrow or xarray."""
