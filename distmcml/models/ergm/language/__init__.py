"""R's language of formulas: its syntax, its expressions, and the arguments of terms."""
