"""Normal components, in one column or several."""
