"""From the user's functions and pytrees to flat rows with derivatives."""
