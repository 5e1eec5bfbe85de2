"""Models: their statistics and samplers. They know no engine."""
