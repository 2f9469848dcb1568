"""What a table's own values say of how to read it. The guesses know no kernel."""
