"""The terms and operators, each a builder of statistics; and their catalogue."""
