"""What all results share: why they stopped, and their printed, JSON and tabular forms."""
